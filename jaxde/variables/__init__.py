"""The search space as users write it: bounds, named variables and pytrees."""

"""The front doors, the record of their options, and the one way from there to a search."""

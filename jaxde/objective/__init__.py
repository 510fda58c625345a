"""The user's code, made into one thing that evaluates a batch."""

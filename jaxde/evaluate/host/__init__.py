"""Functions that run in Python, here or on workers."""

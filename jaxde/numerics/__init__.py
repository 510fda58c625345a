"""Arithmetic that knows nothing of optimisation: random bits, sorting, elementary functions."""

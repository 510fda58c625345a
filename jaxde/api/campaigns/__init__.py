"""Searches whose results come back late, out of order or never."""

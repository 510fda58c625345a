"""The papers' protocols and their reported numbers."""

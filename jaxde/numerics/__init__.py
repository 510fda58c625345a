"""Arithmetic that knows nothing of optimisation, each part in the form that suits the layout."""

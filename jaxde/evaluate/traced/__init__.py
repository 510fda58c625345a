"""Functions that JAX can trace."""

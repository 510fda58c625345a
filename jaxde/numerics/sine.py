"""A sine that vectorises. XLA's is a scalar library call on a CPU, and ten times as slow."""

import math

import jax
import jax.numpy as jnp
from jax import Array

_TERMS = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


@jax.jit  # which keeps its coefficients constants where a user's numbers become arguments
def sine(r: Array) -> Array:
    """sin(πr) for |r| <= 1/2."""
    last, *terms = reversed(_TERMS if r.dtype == jnp.float64 else _TERMS[:7])
    square, series = r * r, jnp.full_like(r, last)
    for term in terms:
        series = series * square + term
    return r * series

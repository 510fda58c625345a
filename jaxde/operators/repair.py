"""Bringing stray coordinates back into the box."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.random import Stream
from jaxde.core.space import Space


def repair(rule: str, rng: Stream, space: Space, x: Array, parents: Array | None = None) -> Array:
    """Points within the limits. A coordinate that already is stays exactly as it is."""
    # Finite limits let overflow and NaN count as straying, also on an unbounded problem.
    huge = jnp.finfo(x.dtype).max / 8
    lower = jnp.where(jnp.isinf(space.lower), -huge, space.lower)
    upper = jnp.where(jnp.isinf(space.upper), huge, space.upper)
    below = x < lower
    bound = jnp.where(below, lower, upper)
    if rule == "midpoint" and parents is not None:
        moved = 0.5 * bound + 0.5 * parents
    elif rule == "redraw":
        bounded = jnp.isfinite(space.upper - space.lower)
        low, high = jnp.where(bounded, lower, space.low), jnp.where(bounded, upper, space.high)
        moved = rng.uniform(x.shape, low, high)
    elif rule == "reflect":
        width, excess = upper - lower, jnp.abs(x - bound)
        depth = jnp.abs(excess - 2 * width * jnp.round(excess * (0.5 / width)))
        moved = bound + jnp.where(below, depth, -depth)
    else:
        moved = bound
    if rule in ("redraw", "reflect"):  # rounding can overshoot, and a fixed variable gives NaN
        moved = jnp.where((moved >= lower) & (moved <= upper), moved, bound)
    return jnp.where((x >= lower) & (x <= upper), x, moved)

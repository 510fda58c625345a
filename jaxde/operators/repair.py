"""Bringing stray coordinates back into the box."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.space import Space
from jaxde.numerics.control import barrier, has_cheap_branches, if_needed
from jaxde.numerics.random import Stream
from jaxde.numerics.sums import any_outside


def repair(rule: str, rng: Stream, space: Space, x: Array, parents: Array | None = None) -> Array:
    """Points within the limits. A coordinate that already is stays exactly as it is."""
    # Finite limits let overflow and NaN count as straying, also on an unbounded problem.
    huge = jnp.finfo(x.dtype).max / 8
    lower = jnp.where(jnp.isinf(space.lower), -huge, space.lower)
    upper = jnp.where(jnp.isinf(space.upper), huge, space.upper)
    lower, upper = barrier((lower, upper))

    def inside(x: Array) -> Array:
        return (x >= lower) & (x <= upper)

    def passed(x: Array) -> Array:
        return jnp.where(x < lower, lower, upper)

    if rule == "clip" or (rule == "midpoint" and parents is None):
        return jnp.where(inside(x), x, passed(x))

    def mend(x: Array) -> Array:
        if rule == "midpoint" and parents is not None:
            return jnp.where(inside(x), x, 0.5 * passed(x) + 0.5 * parents)
        if rule == "redraw":
            bounded = jnp.isfinite(space.upper - space.lower)
            low, high = jnp.where(bounded, lower, space.low), jnp.where(bounded, upper, space.high)
            moved = rng.uniform(x.shape, low, high)
            return jnp.where(inside(x), x, jnp.where(moved < upper, moved, upper))
        width, excess = upper - lower, jnp.abs(x - passed(x))
        depth = jnp.abs(excess - 2 * width * jnp.round(excess * (0.5 / width)))
        moved = passed(x) + jnp.where(x < lower, depth, -depth)
        # Rounding can overshoot, and reflection gives NaN for a fixed variable.
        return jnp.where(inside(x), x, jnp.where(inside(moved), moved, passed(x)))

    if rule == "midpoint" and not has_cheap_branches():
        return mend(x)
    # These cost as much as the mutation, and once a population has gathered none strays.
    x = barrier(x)
    return if_needed(lambda: any_outside(x, lower, upper), mend, x)

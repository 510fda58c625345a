"""Finite differences: the neighbours of a point, and slopes from the values there."""

import jax.numpy as jnp
from jax import Array

from jaxde.numerics.rows import rows


def neighbours(x: Array, beside: Array, places: Array, count: int) -> Array:
    """``count`` copies of ``x``. In copy ``places[i]``, variable i comes from ``beside``."""
    mine = rows(count)[:, None] == places[None]
    return jnp.where(mine.reshape(count, *[1] * (x.ndim - 1), -1), beside[None], x[None])


def slopes(rises: Array, steps: Array) -> Array:
    """Their quotients, with the variables moved from the first axis to the last.

    A variable that could not step has none.
    """
    steps = steps[..., None]
    return jnp.moveaxis(jnp.where(steps == 0, 0, rises / steps), 0, -1)

"""Finite differences: the neighbours of a point, and slopes from the values there."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def neighbours(x: Array, beside: Array, places: Array, count: int, xp: Any = jnp) -> Array:
    """``count`` copies of ``x``. In copy ``places[i]``, variable i comes from ``beside``."""
    mine = xp.arange(count, dtype=jnp.int32)[:, None] == places[None]
    return xp.where(mine.reshape(count, *[1] * (x.ndim - 1), -1), beside[None], x[None])


def slopes(rises: Array, steps: Array, xp: Any = jnp) -> Array:
    """Their quotients, with the variables moved from the first axis to the last.

    A variable that could not step has none.
    """
    steps = steps[..., None]
    return xp.moveaxis(xp.where(steps == 0, 0, rises / steps), 0, -1)

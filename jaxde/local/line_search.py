"""What BFGS and SQP share.

The line search is our own, because it has to stay in the box, and hand every single evaluation to
the engine.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population

FIRST_STEP = 0.1  # in units of the scale


class Probe(NamedTuple):
    """An evaluated point, with derivatives along ``x / scale``."""

    point: Population
    gradient: Array
    residuals: Array | None
    jacobian: Array | None


def shorter(step: Array, slope: Array, change: Array, least: float) -> Array:
    """The lowest point of the parabola through what is known of a line, within safe limits."""
    share = -slope * step / (2 * (change - slope * step))
    return step * jnp.where(share == share, jnp.clip(share, least, 0.5), 0.1)


def is_slight(gain: Array, value: Array, lag: Array) -> Array:
    """Whether a gain is lost in rounding, or too small to make up for a lag."""
    return gain <= jnp.maximum(100 * jnp.finfo(gain.dtype).eps * jnp.abs(value), lag)

"""A strategy samples all of space. These maps lead from there into the box, and back."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.space import Space
from jaxde.numerics.control import barrier

_MARGIN = 0.05  # the share of the box, at each bound, in which the map into it is curved


def _margin(space: Space) -> Array:
    return jnp.maximum(_MARGIN * space.width, jnp.finfo(space.dtype).tiny)


def into_box(y: Array, space: Space) -> Array:
    """Fold space smoothly into the box, so that an optimum on a bound is an ordinary one."""
    margin = _margin(space)
    low, high, bend = (
        a[None] for a in barrier((space.lower - margin, space.upper + margin, 0.25 / margin))
    )
    y = jnp.where(y < low, 2 * low - y, jnp.where(y > high, 2 * high - y, y))
    above, below = jnp.maximum(y - low, 0), jnp.maximum(high - y, 0)  # one fold is enough
    x = jnp.where(above * bend < 0.5, space.lower[None] + above * (above * bend), y)
    return jnp.where(below * bend < 0.5, space.upper[None] - below * (below * bend), x)


def out_of_box(x: Array, space: Space) -> Array:
    """The reverse, for one point."""
    margin, above, below = _margin(space), x - space.lower, space.upper - x
    depth = margin * (2 * jnp.sqrt(jnp.minimum(above, below) / margin) - 1)
    return jnp.where(
        above < margin, space.lower + depth, jnp.where(below < margin, space.upper - depth, x)
    )

"""Variables whose range spans orders of magnitude, such as a rate in [1e-6, 1]."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde.core.space import Space
from jaxde.numerics.control import has_cheap_branches, if_needed
from jaxde.numerics.random import Stream

_WIDE = 50  # the ratio of the bounds from which magnitudes matter


def is_wide(space: Space, xp: Any = jnp) -> Array:
    """Which variables are such."""
    small, large = xp.abs(space.low), xp.abs(space.high)
    one_sign = (space.low > 0) | (space.high < 0)
    return one_sign & (xp.maximum(small, large) >= _WIDE * xp.minimum(small, large))


def placed(share: Array, by_magnitude: Array, space: Space, xp: Any = jnp) -> Array:
    """The points at these shares of each range; where that is asked, of its logarithm."""
    wide = is_wide(space, xp) & by_magnitude
    span = xp.log(xp.where(wide, space.high / space.low, 1))
    x = xp.where(wide, space.low * xp.exp(share * span), space.low + share * space.width)
    return xp.clip(x, space.low, space.high)


def sample_by_magnitude(rng: Stream, space: Space, n: int) -> Array:
    """Uniform points; but three in four are uniform in the logarithm of such variables."""
    share, chosen = rng.uniform((n, space.dim)), rng.bernoulli((n, 1), 0.75)
    if not has_cheap_branches():
        return placed(share, chosen, space)
    plain = jnp.clip(space.low + share * space.width, space.low, space.high)
    return if_needed(lambda: is_wide(space).any(), lambda _: placed(share, chosen, space), plain)


def natural_scale(x: Array, space: Space) -> Array:
    """The size of a large step from ``x``: its own magnitude for such variables, else the range."""
    wide, width = (jnp.broadcast_to(a, x.shape) for a in (is_wide(space), space.width))
    return jnp.where(wide, jnp.minimum(2 * jnp.abs(x), width), width)

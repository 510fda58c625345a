"""Variables whose range spans orders of magnitude, such as a rate in [1e-6, 1]."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.space import Space
from jaxde.numerics.random import Stream

_WIDE = 50  # the ratio of the bounds from which magnitudes matter


def _is_wide(space: Space) -> Array:
    small, large = jnp.abs(space.low), jnp.abs(space.high)
    one_sign = (space.low > 0) | (space.high < 0)
    return one_sign & (jnp.maximum(small, large) >= _WIDE * jnp.minimum(small, large))


def sample_by_magnitude(rng: Stream, space: Space, n: int) -> Array:
    """Uniform points; but three in four are uniform in the logarithm of such variables."""
    share, wide = rng.uniform((n, space.dim)), _is_wide(space)
    span = jnp.log(jnp.where(wide, space.high / space.low, 1))
    x = jnp.where(
        wide & rng.bernoulli((n, 1), 0.75),
        space.low * jnp.exp(share * span),
        space.low + share * space.width,
    )
    return jnp.clip(x, space.low, space.high)


def natural_scale(x: Array, space: Space) -> Array:
    """The size of a large step from ``x``: its own magnitude for such variables, else the range."""
    wide, width = (jnp.broadcast_to(a, x.shape) for a in (_is_wide(space), space.width))
    return jnp.where(wide, jnp.minimum(2 * jnp.abs(x), width), width)

"""Starting from an earlier population, which may have converged on an optimum that has moved.

Its members are evaluated as they are. If they lie too close together to move, a second first
population follows: the best point, and the members shaken by all sorts of amounts.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxde.core.protocol import Context
from jaxde.core.space import Space
from jaxde.numerics.rows import put, rows, take

_CLOSE, _STUCK = 0.1, 1e-3  # of the box: the span of all variables, or of any, that is too little
_LEAST, _MOST = 0.05, 0.5  # of the box: how far members are shaken


def is_cramped(x: Array, space: Space) -> Array:
    """Whether these members need shaking."""
    span, free = x.max(axis=0) - x.min(axis=0), space.width > 0
    close = jnp.all(span <= _CLOSE * space.width) & free.any()
    return close | jnp.any(free & (span <= _STUCK * space.width))


def resized(members: Array | None, best: Array, n: int) -> Array:
    """``n`` rows of members, repeated if need be; of the best point, if there are none."""
    members = best[None] if members is None else members
    return members if len(members) == n else take(members, rows(n) % len(members))


def shaken(members: Array | None, n: int, ctx: Context) -> Array:
    """The second first population."""
    x, space = resized(members, ctx.best.x, n), ctx.space
    reach = _LEAST * jnp.exp(math.log(_MOST / _LEAST) * ctx.rng.uniform((n, 1))) * space.width
    low, high = jnp.maximum(x - reach, space.lower), jnp.minimum(x + reach, space.upper)
    return put(ctx.rng.uniform(x.shape, low, high), 0, ctx.best.x)

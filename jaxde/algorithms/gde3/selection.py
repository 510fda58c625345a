"""Who stays, of parents and trials: whole fronts while they fit, and then part of the next."""

import jax.numpy as jnp
from jax import Array, lax

from jaxde.algorithms.gde3.crowding import pruned
from jaxde.algorithms.gde3.directions import shared_out
from jaxde.algorithms.gde3.dominance import peeled
from jaxde.core.fitness import Objectives
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import rows, take
from jaxde.numerics.sorting import argsort

_MOST_PRUNED = 3  # objectives. With more, the rows furthest from the others are the worst ones
_ULPS = 32


def _without_rounding(values: Array, among: Array) -> Array:
    """With 0 where an objective is negative only by rounding, as ``cos(pi / 2)`` is in float32.

    However bad such a row is in the others, nothing would dominate it.
    """
    least = jnp.min(jnp.where(among[:, None], values, 0), axis=0)
    vast = among[:, None] & (values * (_ULPS * jnp.finfo(values.dtype).eps) > -least)
    return jnp.where((values < 0) & (2 * vast.sum(axis=0) > among.sum()), 0, values)


def survivors(rng: Stream, fitness: Objectives, alive: Array, size: int) -> tuple[Array, Array]:
    """The ``size`` rows that stay, and how many of them lead as the first front."""
    shortfall = jnp.where(alive, fitness.shortfall, jnp.inf)
    keys = shortfall, *_without_rounding(fitness.value, shortfall == 0).T
    shortfall, *columns, order = lax.sort((*keys, rows(len(alive))), num_keys=len(keys))
    values = jnp.stack(columns, axis=1)
    first, kept, last = peeled(values, shortfall == 0, size)
    if len(columns) <= _MOST_PRUNED:
        kept |= pruned(values, last, size - jnp.sum(kept, dtype=jnp.int32))
    else:
        kept |= shared_out(rng, values, kept, last, size)
    # If too few are feasible, the others follow in the order of their violations.
    rank = jnp.where(kept & first, 0, jnp.where(kept, 1, 2)).astype(values.dtype)
    return take(order, argsort(rank)[:size]), jnp.sum(kept & first, dtype=jnp.int32)

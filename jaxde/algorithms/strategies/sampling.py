"""Mirrored samples, and the weights that their ranks earn."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.numerics import sorting
from jaxde.numerics.control import barrier
from jaxde.numerics.elementary import sin_pi_near_0
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import rows, take

_MOST_COMPARED = 512  # samples, up to which comparing all pairs beats sorting


def _places(fitness: Fitness) -> tuple[Array, Array]:
    """For each one, how many are better, and how many are no worse."""
    n = len(fitness.value)
    if n <= _MOST_COMPARED:
        others, own = (jax.tree.map(lambda a, i=i: a[i], fitness) for i in (None, (..., None)))
        better, no_worse = others < own, others <= own
        return better.sum(axis=1, dtype=jnp.int32), no_worse.sum(axis=1, dtype=jnp.int32)
    order, place = fitness.order(), rows(n)
    ranked = fitness[order]
    new = (place == 0) | (ranked[jnp.maximum(place - 1, 0)] < ranked)
    first = jax.lax.cummax(jnp.where(new, place, 0))
    after = jax.lax.cummin(jnp.where(jnp.roll(new, -1), place + 1, n), reverse=True)
    return take((first, after), sorting.inverse(order))


def by_rank(fitness: Fitness, table: np.ndarray) -> Array:
    """Each one's entry of a table from best to worst. Equals share theirs."""
    first, after = barrier(_places(fitness))
    dtype = fitness.value.dtype
    totals = np.append(0, np.cumsum(table)).astype(dtype)
    mean = (take(totals, after) - take(totals, first)) / (after - first).astype(dtype)
    return jnp.where(after - first == 1, take(table.astype(dtype), first), mean)


def deviates(rng: Stream, n: int, dim: int) -> Array:
    """Standard normal rows, one for each pair of ``n`` samples.

    They take most of a generation's time, and Box and Muller's are faster than ``rng.normal``.
    """
    count = -(-n // 2) * dim
    size, turn = (rng._unit(-(-count // 2), jnp.float32) for _ in range(2))
    radius, sine = jnp.sqrt(-2 * jnp.log(size)), sin_pi_near_0(turn - 0.5)
    cosine = sin_pi_near_0(0.5 - jnp.abs(turn - 0.5))
    # Of the doubled angle, which goes right round the circle.
    both = barrier((radius * 2 * sine * cosine, radius * (cosine**2 - sine**2)))
    return barrier(jnp.concatenate(both)[:count].astype(rng.dtype)).reshape(-1, dim)


def mirrored(centre: Array, steps: Array, n: int) -> Array:
    """The centre plus each step, and then minus each."""
    signs = jnp.array([1, -1], steps.dtype)[:, None, None]
    return (centre + signs * steps).reshape(-1, len(centre))[:n]


def paired(weights: Array) -> tuple[Array, Array]:
    """For each pair, the difference and the sum of its two weights."""
    plus, minus = jnp.pad(weights, (0, len(weights) % 2)).reshape(2, -1)
    return plus - minus, plus + minus


def normal_length(dim: int) -> float:
    """The expected length of a standard normal vector, by the usual series."""
    return math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))


def rank_weights(n: int) -> tuple[np.ndarray, np.ndarray]:
    """By rank, those of the better and of the worse half. Each sums to 1."""
    raw = math.log((n + 1) / 2) - np.log(np.arange(1, n + 1))
    good, bad = np.maximum(raw, 0), np.maximum(-raw, 0)
    return good / good.sum(), bad / bad.sum()

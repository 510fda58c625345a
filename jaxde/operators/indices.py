"""Drawing members."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.numerics.control import barrier
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import rows, take

_NOBODY = jnp.iinfo(jnp.int32).max


def _insert(ordered: list[Array], new: Array) -> list[Array]:
    result = []
    for index in ordered:
        result.append(jnp.minimum(index, new))
        new = jnp.maximum(index, new)
    return [*result, new]


def distinct(
    rng: Stream,
    n: int,
    count: int,
    size: Array | int | None = None,
    avoid: Sequence[Array] | None = None,
) -> list[Array]:
    """``count`` arrays of ``n`` uniform indices below ``size``, all different within a row.

    They also differ from those in ``avoid``, by default the row's own index. Each is drawn from a
    range one shorter than the last and steps over those taken: exact, and O(1) a member.

    Args:
        rng: an algorithm's ``ctx.rng``.
        n: the number of rows.
        count: the indices for each row.
        size: how many there are to choose from; by default ``n``.
        avoid: arrays of ``n`` indices that are taken already.

    >>> rng = jaxde.operators.Stream(jnp.uint32([1, 2]), float)
    >>> a, b = jaxde.operators.distinct(rng, 3, 2)
    >>> (a + b + jnp.arange(3)).tolist()
    [3, 3, 3]
    """
    size = n if size is None else size
    taken: list[Array] = []
    free = size
    for index in [rows(n)] if avoid is None else avoid:
        counts = index < size
        for earlier in taken:
            counts &= index != earlier
        taken = _insert(taken, jnp.where(counts, index, _NOBODY))
        free = free - counts.astype(jnp.int32)
    drawn = []
    for k in range(count):
        index = rng.integers(n, free - k)
        for earlier in taken:
            index += (index >= earlier).astype(jnp.int32)
        taken = _insert(taken, index)
        drawn.append(index)
    # Without the barrier XLA draws the indices again for every coordinate.
    return barrier(drawn)


def nearest(x: Any) -> Array:
    """The nearest count. Halves go up, as in the papers' programs; ``jnp.round`` differs."""
    return jnp.floor(x + 0.5).astype(jnp.int32)


def elite_size(share: Any) -> Array:
    """The number of members in an elite of about ``share``: at least two."""
    return jnp.maximum(2, nearest(share))


def elite_ranks(rng: Stream, n: int, share: Array | float) -> Array:
    """``n`` uniform ranks within that elite."""
    return rng.integers(n, elite_size(share))


def pbest(rng: Stream, fitness: Fitness, p: Array | float) -> Array:
    """For each member, the index of a random one of the best, for ``current_to_pbest``.

    Args:
        rng: an algorithm's ``ctx.rng``.
        fitness: that of the members.
        p: the share of them that count as the best, for all or for each. At least two do.

    >>> rng = jaxde.operators.Stream(jnp.uint32([1, 2]), float)
    >>> set(jaxde.operators.pbest(rng, jaxde.Fitness(-jnp.arange(30.0)), 0.1).tolist())
    {27, 28, 29}
    """
    n = len(fitness.value)
    return take(fitness.order(), elite_ranks(rng, n, p * n))

"""JADE's archive of beaten parents, and the mutation that draws on it."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxde.numerics.control import barrier
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import rows, select, take
from jaxde.operators.indices import distinct
from jaxde.operators.mutation import towards


class Archive(NamedTuple):
    """JADE's archive of the parents that lost to their trials.

    Attributes:
        x: its points, one a row.
        size: how many of the rows are in use.

    >>> rng = jaxde.operators.Stream(jnp.uint32([1, 2]), float)
    >>> archive = jaxde.operators.Archive.empty(x := jnp.eye(3))
    >>> int(archive.add(rng, x, jnp.array([True, False, True])).size)
    2
    """

    x: Array
    size: Array

    @classmethod
    def empty(cls, like: Array, rate: float = 1.0) -> Self:
        """Room for ``rate`` times as many points as ``like`` has."""
        n, dim = like.shape
        return cls(jnp.zeros((max(1, int(rate * n + 0.5)), dim), like.dtype), jnp.int32(0))

    def add(
        self, rng: Stream, points: Array, chosen: Array, capacity: Array | int | None = None
    ) -> Self:
        """Append the chosen points until full; after that each overwrites a uniform slot."""
        n, room = len(points), len(self.x)
        capacity = room if capacity is None else jnp.minimum(capacity, room)
        end = self.size + jnp.cumsum(chosen, dtype=jnp.int32)
        slot = jnp.where(end <= capacity, end - 1, rng.integers(n, capacity))
        # The maximum lets the last writer of a slot win on every device.
        writer = jnp.full(room, -1, jnp.int32).at[slot].max(jnp.where(chosen, rows(n), -1))
        x = select(writer >= 0, take(points, jnp.maximum(writer, 0)), self.x)
        return type(self)(x, jnp.minimum(end[-1], capacity))


def current_to_pbest(
    rng: Stream,
    x: Array,
    archive: Archive,
    pbest: Array,
    F: Array,
    K: Array | float | None = None,
    size: Array | int | None = None,
) -> Array:
    """JADE's mutants: x + K (x[pbest] - x) + F (x[r1] - y), where y is a member or is archived.

    Args:
        rng: an algorithm's ``ctx.rng``.
        x: the members, one a row.
        archive: an ``Archive``, which may be empty.
        pbest: for each member, the index of a good one.
        F: each member's scale factor.
        K: the factor on the step towards the good one; by default F.
        size: draw from only so many leading members; by default from all.

    >>> rng = jaxde.operators.Stream(jnp.uint32([1, 2]), float)
    >>> x, empty = jnp.arange(4.0)[:, None], jaxde.operators.Archive.empty(jnp.zeros((4, 1)))
    >>> best, F = jnp.zeros(4, int), jnp.zeros(4)
    >>> jaxde.operators.current_to_pbest(rng, x, empty, best, F, K=0.5).ravel().tolist()
    [0.0, 0.5, 1.0, 1.5]
    """
    n = len(x)
    size = n if size is None else size
    (r1,) = distinct(rng, n, 1, size)
    (r2,) = distinct(rng, n, 1, size + archive.size, avoid=[rows(n), r1])
    pbest, member, archived = barrier((pbest, jnp.minimum(r2, n - 1), jnp.maximum(r2 - size, 0)))
    minus = select(r2 < size, take(x, member), take(archive.x, archived))
    return towards(x, take(x, pbest), take(x, r1), minus, F, K)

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
    """Points, of which the first ``size`` are in use."""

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
    """Current-to-pbest/1 on the first ``size`` members, subtracting a member or archived point."""
    n = len(x)
    size = n if size is None else size
    (r1,) = distinct(rng, n, 1, size)
    (r2,) = distinct(rng, n, 1, size + archive.size, avoid=[rows(n), r1])
    pbest, member, archived = barrier((pbest, jnp.minimum(r2, n - 1), jnp.maximum(r2 - size, 0)))
    minus = select(r2 < size, take(x, member), take(archive.x, archived))
    return towards(x, take(x, pbest), take(x, r1), minus, F, K)

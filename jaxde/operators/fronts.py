"""L-SRTDE's two populations: the newest successes, and the best points so far."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde.core.fitness import Population
from jaxde.core.types import Notes
from jaxde.numerics.control import barrier, firm_barrier, when
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import put_rows, rows, select, take
from jaxde.numerics.sorting import (
    argsort,
    for_merging,
    inverse,
    merged_order,
    ranks_from,
    running_count,
)
from jaxde.operators.adaptation import draw_cr
from jaxde.operators.indices import distinct
from jaxde.operators.survival import trimmed

_DRAWS = 4


def redrawn(
    draw: Callable[[int], Array],
    *taken: Array,
    size: Array | int,
    order: Array | None = None,
) -> Array:
    """Indices from ``draw(count)``, drawn again where they hit a taken one.

    With an ``order`` it draws places in that. The rare leftover steps to a neighbour.
    """

    def unless_taken(index: Array, other: Array) -> Array:
        return jnp.where(functools.reduce(operator.or_, (index == t for t in taken)), other, index)

    draws = barrier(draw(len(taken[0]) * _DRAWS)).reshape(-1, _DRAWS).T
    index = functools.reduce(unless_taken, (a if order is None else take(order, a) for a in draws))
    for _ in taken:
        index = unless_taken(index, jnp.where(index + 1 < size, index + 1, 0))
    return barrier(index)


def _merged(top: Population, others: Population, order: Array, fresh: Array) -> Population:
    """The best of ``top`` and the fresh others in order, given theirs. Those of ``top`` win ties.

    The dead rows of ``top``, which a result's population shows too, move down like the rest.
    """
    top = for_merging(top, lambda members: members.fitness._keys)
    counted = fresh & (others.fitness < others.fitness.only(False))
    source = barrier(merged_order(top.fitness._keys, others.fitness._keys, order, counted))
    fitness = jax.tree.map(lambda *pair: jnp.concatenate(pair), top.fitness, others.fitness)
    is_own = source < len(top.x)
    row = jnp.where(is_own, source, source - len(top.x))
    return Population(select(is_own, take(top.x, row), take(others.x, row)), fitness[source])


class Fronts(NamedTuple):
    """The newest successes in a ring, and what this generation has added to it."""

    newest: Population
    pointer: Array  # where the next success goes
    success_rate: Array  # of the last generation
    order: Array  # of the ring, as this generation began
    notes: Array  # for each row of the ring: its gain, and what its trial was made with
    tried: Array
    wins: Array

    @classmethod
    def of(cls, population: Population, notes: int) -> Self:
        """Begin with the sorted first population, and room for so many notes."""
        (n, _), zero, dtype = population.x.shape, jnp.int32(0), population.x.dtype
        blank = jnp.zeros((n, 1 + notes), dtype)
        return cls(population, zero, jnp.full((), 0.5, dtype), rows(n), blank, zero, zero)

    @property
    def elite(self) -> Array:
        """L-SRTDE's share of the members that may be pbest."""
        return 0.7 * jnp.exp(-7 * self.success_rate)

    def choose(self, rng: Stream, size: Array, CR: Array, elite: ArrayLike) -> tuple[Array, ...]:
        """L-SRTDE's target, pbest, r1, r2, F and CR, for a trial at each of these mean rates."""
        n, rate = len(CR), self.success_rate
        target = rng.integers(n, size)
        best = jnp.maximum(2, jnp.floor(size * elite)).astype(jnp.int32)
        (pbest,) = distinct(rng, n, 1, best, avoid=[target])

        def by_rank(count: int) -> Array:  # weight exp(-3 rank / size): a wrapped exponential
            share = rng.exponential(count) / 3
            return jnp.minimum((share - jnp.floor(share)) * size, size - 1).astype(jnp.int32)

        r1 = redrawn(by_rank, pbest, size=size, order=self.order)
        (r2,) = distinct(rng, n, 1, size, avoid=[pbest, r1])
        F = jnp.clip(0.4 + 0.25 * jnp.tanh(5 * rate) + 0.02 * rng.normal(n), 0, 1)
        return target, pbest, r1, r2, F, draw_cr(rng, n, CR, 0.05)

    def admit(
        self,
        trials: Population,
        target: Array,
        notes: Notes,
        count: Array | int,
        size: Array,
        first: Array | int = 0,
    ) -> Self:
        """Judge ``count`` trials from row ``first`` on, and write the successes round the ring."""
        rivals, row = barrier(self.newest.fitness[target]), rows(len(target)) - first
        won = (trials.fitness <= rivals) & (row >= 0) & (row < count)
        columns = barrier([rivals.gain(trials.fitness), *notes])
        notes = jnp.stack(columns, axis=1, dtype=self.notes.dtype)
        wins = running_count(won)
        places = lax.rem(self.pointer + wins + size - 1, size)
        newest, notes = put_rows((self.newest, self.notes), places, (trials, notes), won)
        pointer, tried = lax.rem(self.pointer + wins[-1], size), self.tried + count
        return self._replace(
            newest=newest, notes=notes, pointer=pointer, tried=tried, wins=self.wins + wins[-1]
        )

    def close(
        self, top: Population, size: Array, new_size: Array
    ) -> tuple[Self, Population, Array]:
        """End a generation. Also gives the new best points, and the notes of its successes."""
        n, zero = len(top.x), jnp.int32(0)
        behind = self.pointer - 1 - rows(n)
        fresh = (jnp.where(behind < 0, behind + size, behind) < self.wins) & (rows(n) < size)
        order = argsort(*self.newest.fitness._keys, count=size)
        top = _merged(top, self.newest, order, fresh)
        best, ring = firm_barrier((top.x, self.newest.x))  # or both are copied, since they change
        top, newest = top.replace(x=best), self.newest.replace(x=ring)

        def shrunk(ring: tuple[Population, Array]) -> tuple[Population, Array]:
            """The ring loses its worst rows, and keeps its order."""
            stays = ranks_from(ring[1], *ring[0].fitness._keys) < new_size
            kept = running_count(stays)
            places = jnp.where(stays, kept - 1, new_size + rows(n) - kept)
            return trimmed(ring[0][inverse(places)], new_size), take(places, ring[1])

        newest, order = when(new_size < size, shrunk, (newest, order))
        rate = (self.wins / self.tried).astype(top.x.dtype)
        pointer = lax.rem(self.pointer, new_size)
        closed = type(self)(newest, pointer, rate, order, self.notes, zero, zero)
        return closed, trimmed(top, new_size), jnp.where(fresh[None], self.notes.T, 0)

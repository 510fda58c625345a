"""L-SRTDE's two populations: the newest successes, and the best points so far."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.fitness import Population
from jaxde.core.struct import take
from jaxde.numerics.abreast import barrier
from jaxde.numerics.random import Stream
from jaxde.operators.adaptation import draw_cr
from jaxde.operators.indices import distinct, rows
from jaxde.operators.survival import trimmed

_DRAWS = 4


def redrawn(draw: Callable[[tuple[int, int]], Array], *taken: Array, size: Any) -> Array:
    """Indices from ``draw(shape)``, drawn again where they hit a taken one.

    The rare leftover steps to a neighbour.
    """

    def unless_taken(index: Array, other: Array) -> Array:
        return jnp.where(functools.reduce(operator.or_, (index == t for t in taken)), other, index)

    draws = barrier(draw((_DRAWS, len(taken[0]))))
    index = functools.reduce(unless_taken, draws)
    for _ in taken:
        index = unless_taken(index, jnp.where(index + 1 < size, index + 1, 0))
    return barrier(index)


class Fronts(NamedTuple):
    """The newest successes in a ring, with the place where the next one goes."""

    newest: Population
    pointer: Array
    success_rate: Array

    @classmethod
    def of(cls, population: Population) -> Self:
        """Begin with the sorted first population."""
        return cls(population, jnp.int32(0), jnp.full((), 0.5, population.x.dtype))

    def choose(self, rng: Stream, order: Array, size: Array, CR: Array) -> tuple[Array, ...]:
        """L-SRTDE's target, pbest, r1, r2, F and CR for each trial."""
        n, rate = len(order), self.success_rate
        target = rng.integers(n, size)
        elite = jnp.maximum(2, jnp.floor(0.7 * size * jnp.exp(-7 * rate))).astype(jnp.int32)
        (pbest,) = distinct(rng, n, 1, elite, avoid=[target])

        def by_rank(shape: Any) -> Array:  # weight exp(-3 rank / size): a wrapped exponential
            share = rng.exponential(shape) / 3
            return take(
                order, jnp.minimum((share - jnp.floor(share)) * size, size - 1).astype(jnp.int32)
            )

        r1 = redrawn(by_rank, pbest, size=size)
        (r2,) = distinct(rng, n, 1, size, avoid=[pbest, r1])
        F = jnp.clip(0.4 + 0.25 * jnp.tanh(5 * rate) + 0.02 * rng.normal(n), 0, 1)
        return target, pbest, r1, r2, F, draw_cr(rng, n, CR, 0.05)

    def admit(self, trials: Population, won: Array, size: Array, new_size: Array) -> Self:
        """Write the successes round the ring, then drop the worst rows and keep the order."""
        n, count = len(won), won.sum(dtype=jnp.int32)
        ahead = rows(n) - self.pointer
        turn = jnp.where(ahead < 0, ahead + size, ahead)
        winners = _leading(won)
        written = (turn < count) & (rows(n) < size)
        newest = self.newest.accept(trials[take(winners, jnp.minimum(turn, n - 1))], written)

        def shrink() -> Population:
            stays = jnp.zeros(n, bool).at[newest.fitness.order()].set(rows(n) < new_size)
            return trimmed(newest[_leading(stays)], new_size)

        newest = lax.cond(new_size < size, shrink, lambda: newest)
        pointer = (self.pointer + count) % size % new_size
        return type(self)(newest, pointer, (count / size).astype(trials.x.dtype))


def _leading(chosen: Array) -> Array:
    """The chosen indices in order, then the others."""
    n = len(chosen)
    return lax.sort(jnp.where(chosen, rows(n), rows(n) + n), is_stable=False) % n

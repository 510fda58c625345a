"""What a chain of runs keeps of those that have ended, in arrays of fixed shapes."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness, Population
from jaxde.core.space import Space
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import put, rows, select, take
from jaxde.numerics.sorting import argsort

_INTERVALS = 32


def _repeated(item: Any, count: int) -> Any:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), item)


class Ring(NamedTuple):
    """The newest items of a sequence."""

    items: Any
    added: Array  # how many, in all

    @classmethod
    def empty(cls, like: Any, room: int) -> Self:
        """With room for so many like this one."""
        return cls(_repeated(like, room), jnp.int32(0))

    @property
    def room(self) -> int:
        """The most that it holds."""
        return len(jax.tree.leaves(self.items)[0])

    @property
    def size(self) -> Array:
        """The leading rows, which are in use."""
        return jnp.minimum(self.added, self.room)

    def add(self, item: Any) -> Self:
        """With one more, in place of the oldest if it is full."""
        return type(self)(put(self.items, self.added % self.room, item), self.added + 1)

    def newest(self, ages: Array) -> Any:
        """The items before which so many were added later."""
        return take(self.items, (self.added - 1 - ages) % self.room)


class Pool(NamedTuple):
    """A uniform sample of all points that were added, and the best of them."""

    members: Population
    keys: Array  # random and rising; infinite for a row that is not in use
    best: Population

    @classmethod
    def empty(cls, like: Population, room: int) -> Self:
        """With room for so many like this point."""
        worst = like.replace(fitness=like.fitness.only(False))
        return cls(_repeated(worst, room), jnp.full(room, jnp.inf, like.x.dtype), worst)

    def add(self, rng: Stream, points: Population, chosen: Array) -> Self:
        """With the chosen rows of a sorted population, which lead it."""
        keys = jnp.concatenate([self.keys, jnp.where(chosen, rng.uniform(len(chosen)), jnp.inf)])
        kept = Fitness(keys).order()[: len(self.keys)]
        both = jax.tree.map(lambda *pair: jnp.concatenate(pair), self.members, points)
        is_best = chosen[0] & (points.fitness[0] <= self.best.fitness)
        return type(self)(both[kept], take(keys, kept), select(is_best, points[0], self.best))

    def drawn(self, rng: Stream, spare: Ring) -> Population:
        """Its points in random order; then the spare ones, newest first; then repeats of those."""
        n, used = len(self.keys), self.keys < jnp.inf
        order = Fitness(jnp.where(used, rng.uniform(n), jnp.inf)).order()
        ages = rows(n) - used.sum(dtype=jnp.int32)
        ages = jnp.where(ages < spare.size, jnp.maximum(ages, 0), rng.integers(n, spare.size))
        return select(used, self.members[order], spare.newest(ages))


class Excluded(NamedTuple):
    """For each variable, the intervals in which the last runs have ended."""

    intervals: Ring  # each item holds the lower ends and the upper ends

    @classmethod
    def nothing(cls, space: Space) -> Self:
        """All of the start box is left."""
        return cls(Ring.empty(jnp.stack([space.low, space.low]), _INTERVALS))

    def add(self, x: Array, alive: Array, space: Space) -> Self:
        """With the mean of these points, plus and minus their standard deviation."""
        mean, deviation = (f(x, axis=0, where=alive[:, None]) for f in (jnp.mean, jnp.std))
        ends = jnp.stack([mean - deviation, mean + deviation])
        return type(self)(self.intervals.add(jnp.clip(ends, space.low, space.high)))

    def sample(self, shares: Array, space: Space) -> Array:
        """The points at these shares of what is left of each range, or of all if nothing is."""
        in_order = jax.vmap(lambda column: take(column, argsort(column)), 1, 1)
        starts, ends = (in_order(self.intervals.items[:, side]) for side in (0, 1))
        # Sorted apart, the two kinds of end still enclose the same gaps.
        lows, highs = jnp.vstack([space.low, ends]), jnp.vstack([starts, space.high])
        reached = jnp.cumsum(jnp.maximum(highs - lows, 0), axis=0)
        wanted = shares * reached[-1]
        gap = jnp.sum(wanted[:, None] >= reached[None, :-1], axis=1, dtype=jnp.int32)
        x = jnp.take_along_axis(highs - reached, gap, axis=0) + wanted
        x = jnp.where(reached[-1] > 0, x, space.low + shares * space.width)
        return jnp.clip(x, space.low, space.high)

"""A search along the axes, for variables that do not interact, and for integers and choices.

Each row changes one variable of a base point, and the next base takes all changes that helped.
One row makes two changes at once: if their effects add up, the objective looks separable.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.algorithms.auto.schedule import ACCOUNTS, AXES
from jaxde.algorithms.auto.search import Search, State, Turn
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context
from jaxde.numerics.control import barrier, when
from jaxde.numerics.rows import rows, take

_NEAR = 4  # one sweep in so many stays near the base; the others go anywhere in the range
_DECADES = 4.0  # below the range, over which the near changes spread
_GOLDEN = np.uint32(2654435769)  # of 2^32. Its multiples cover a range more evenly than chance
_ADDITIVE = 1e-4  # the relative error up to which effects count as adding up
_PATIENCE = 300  # changes of each variable, which find a basin that fills a 200th of its range
_EXTRA = 2  # rows: the base, and the double change


def adds_up(values: Array, tolerance: float) -> tuple[Array, Array]:
    """Whether two changes add up, and whether they are large enough to tell.

    The values are those with no change, with both, and with each.
    """
    base, (both, one, other) = values[0], values[1:] - values[:1]
    lesser = jnp.minimum(jnp.abs(one), jnp.abs(other))
    rounding = 10 * jnp.finfo(base.dtype).eps * (jnp.abs(base) + jnp.abs(both))
    return jnp.abs(both - one - other) <= tolerance * lesser + rounding, lesser > 100 * rounding


class Axes(NamedTuple):
    base: Array
    foretold: Array  # its value, if gains add up
    tried: Array  # changes
    origin: Array  # of the sequence of far changes
    fruitless: Array  # changes since a large one last helped
    additive: Array  # a running mean of the tests

    @classmethod
    def start(cls, x: Array, ctx: Context) -> Self:
        """Nothing is known yet."""
        zero = jnp.zeros((), x.dtype)
        return cls(x, zero + jnp.nan, jnp.uint32(0), ctx.rng.bits(), zero, zero + 0.5)

    @property
    def promising(self) -> Array:
        """Whether the objective looks separable, and large changes have not stopped helping."""
        return (self.additive > 0.6) & (self.fruitless < _PATIENCE * len(self.base))

    def _variables(self, n: int) -> tuple[Array, Array]:
        """The variable that each row changes, and how many changes of it came before."""
        serial, dim = self.tried + lax.iota(jnp.uint32, n), np.uint32(len(self.base))
        return lax.rem(serial, dim).astype(jnp.int32), lax.div(serial, dim)

    def ask(self, n: int, ctx: Context) -> Batch:
        """The base, the next two rows' changes together, and ``n - 2`` single changes."""
        space, (variable, sweep) = ctx.space, barrier(self._variables(n))
        base = jnp.where(self.foretold <= ctx.best.fitness.value, self.base, ctx.best.x)
        own, low, width = take((base, space.low, space.width), variable)
        even = (((sweep - sweep // _NEAR) * _GOLDEN + self.origin) >> 8).astype(
            base.dtype
        ) * 2.0**-24
        side = ctx.rng.uniform(n, -1, 1)
        near = own + width * jnp.sign(side) * jnp.exp(-_DECADES * math.log(10) * jnp.abs(side) - 1)
        near = jnp.clip(near, *take((space.lower, space.upper), variable))
        value = barrier(jnp.where(sweep % _NEAR == _NEAR - 1, near, low + even * width))
        changed = rows(len(base))[None] == variable[:, None]
        x = jnp.where(changed & (rows(n) >= _EXTRA)[:, None], value[:, None], base[None])
        both = jnp.where(changed[2], value[2], jnp.where(changed[3], value[3], base))
        return Batch(jnp.where((rows(n) == 1)[:, None], barrier(both)[None], x))

    def tell(self, trials: Population, ctx: Context) -> Self:
        """Merge the best change of each variable."""
        (n, dim), first = trials.x.shape, trials[0]
        gains = barrier(jnp.where(rows(n) >= _EXTRA, first.fitness.gain(trials.fitness), 0))
        # The rows that change one variable are `dim` apart.
        start = lax.rem(rows(dim) + dim - self._variables(1)[0], np.int32(dim))
        own = jnp.minimum(start[:, None] + dim * rows(-(-n // dim))[None], n)
        table = take(jnp.pad(gains, (0, 1)), own)
        top = barrier(table.max(axis=1))
        winner = barrier(jnp.where((table == top[:, None]) & (own < n), own, 0).max(axis=1))
        base = jnp.where(top > 0, take(trials.x.ravel(), winner * dim + rows(dim)), first.x)
        value = first.fitness.value
        added, telling = adds_up(trials.fitness.value[:4], _ADDITIVE)
        moved = jnp.any(jnp.abs(base - first.x) > 0.01 * ctx.space.width)
        return type(self)(
            base,
            value - top.sum(),
            self.tried + np.uint32(n - _EXTRA),
            self.origin,
            jnp.where(moved, 0, self.fruitless + n),
            jnp.where(telling, (self.additive + added.astype(value.dtype)) / 2, self.additive),
        )


class AxesSearch(Search):
    field, accounts = "axes", (AXES,)

    def start(self, population: Population, ctx: Context) -> Axes:
        return Axes.start(population[0].x, ctx)

    def propose(self, state: State, ctx: Context) -> Batch:
        return state.axes.ask(self.plan.width, ctx)

    def absorb(self, state: State, turn: Turn, ctx: Context) -> State:
        told = when(state.search == AXES, lambda axes: axes.tell(turn.own, ctx), state.axes)
        return state._replace(axes=told)

    def leads(self, state: State, ctx: Context) -> Array:
        return state.axes.promising & (ACCOUNTS == AXES)

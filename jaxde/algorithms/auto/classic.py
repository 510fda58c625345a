"""DE/rand/1/exp, for variables that interact with their neighbours, and for integers.

Each member competes with its own trial alone, so the population stays diverse for far longer
than L-SRTDE's.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto.schedule import CLASSIC
from jaxde.algorithms.auto.search import Search, State, Turn
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context, collapsed
from jaxde.numerics.control import when
from jaxde.numerics.rows import rows
from jaxde.operators import distinct, exponential
from jaxde.operators.mutation import mutant

_F = 0.3, 0.9  # drawn for each trial
_CR, _INTEGER_CR = 0.65, 0.9  # three variables in a row, or ten: integers seldom gain one by one
_HASTE, _PATIENCE = 1e-3, 10  # it starts again after so many generations gain so little of its lag


class Classic(NamedTuple):
    """A population as wide as a batch."""

    members: Population
    filling: Array  # the next generation is drawn at random
    idle: Array

    @classmethod
    def start(cls, population: Population, n: int) -> Self:
        """With the leading members; with new ones, if there are too few."""
        members = population[jnp.minimum(rows(n), len(population.x) - 1)]
        return cls(members, jnp.array(len(population.x) < n), jnp.int32(0))

    def ask(self, ctx: Context) -> Batch:
        """One trial for each member."""
        rng, x = ctx.rng, self.members.x
        mutants = mutant("rand/1", self.members, distinct(rng, len(x), 3), rng.uniform(len(x), *_F))
        CR = _CR if ctx.space.integers is None else _INTEGER_CR
        return Batch(exponential(rng, x, mutants, CR))

    def tell(self, trials: Population, ctx: Context) -> Self:
        """Select, and start again once the members have converged or are stuck."""
        parents = self.members.fitness
        members = self.members.accept(trials, (trials.fitness <= parents) | self.filling)
        if ctx.tol is not None:
            return self._replace(members=members, filling=collapsed(members, ctx))
        gain, lag = parents.gain(trials.fitness).max(), parents.gain(ctx.best.fitness[None]).min()
        idle = jnp.where(self.filling | (gain > _HASTE * lag), 0, self.idle + 1)
        return type(self)(members, idle >= _PATIENCE, idle)


class ClassicSearch(Search):
    field, accounts = "classic", (CLASSIC,)

    def start(self, population: Population, ctx: Context) -> Classic:
        return Classic.start(population, self.plan.width)

    def propose(self, state: State, ctx: Context) -> Batch:
        return state.classic.ask(ctx)

    def absorb(self, state: State, turn: Turn, ctx: Context) -> State:
        told = when(state.search == CLASSIC, lambda de: de.tell(turn.own, ctx), state.classic)
        return state._replace(classic=told)

    def has_settled(self, state: State) -> Array:
        return state.classic.filling

"""SciPy's variant of DE as an algorithm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context
from jaxde.numerics.rows import rows, select
from jaxde.operators.crossover import CROSSOVERS
from jaxde.operators.indices import distinct
from jaxde.operators.mutation import DONORS, mutant

_MUTATIONS = {
    "best1": "best/1",
    "best2": "best/2",
    "rand1": "rand/1",
    "rand2": "rand/2",
    "randtobest1": "rand-to-best/1",
    "currenttobest1": "current-to-best/1",
}
STRATEGIES = {name + kind: (ours, kind) for name, ours in _MUTATIONS.items() for kind in CROSSOVERS}


class State(NamedTuple):
    population: Population
    cursor: Array  # the first member of the next block
    F: Array  # of this generation


class Dithered(Algorithm):
    """DE with F drawn anew each generation, which is judged in blocks of ``block`` members."""

    repair: str = "redraw"
    strategy: str = "best1bin"
    block: int = 1
    F_min: float = 0.5
    F_max: float = 1.0
    CR: float = 0.7

    def min_population(self) -> int:
        return DONORS[STRATEGIES[self.strategy][0]] + 1

    def init(self, population: Population, ctx: Context) -> State:
        return State(population, jnp.int32(0), ctx.rng.uniform((), self.F_min, self.F_max))

    def ask(self, state: State, ctx: Context) -> Batch:
        (mutation, crossover), n = STRATEGIES[self.strategy], len(state.population.x)
        members, x = rows(self.block), state.population.x
        if self.block < n:
            members = jnp.minimum(state.cursor + members, n - 1)
            x = state.population[members].x
        donors = distinct(ctx.rng, self.block, DONORS[mutation], n, avoid=[members])
        mutants = mutant(mutation, state.population, donors, state.F, current=x)
        return Batch(CROSSOVERS[crossover](ctx.rng, x, mutants, self.CR), size=n - state.cursor)

    def tell(self, state: State, trials: Population, notes: None, ctx: Context) -> State:
        parents = state.population
        if self.block == len(parents.x):  # the same as below, with less to compile
            won = trials.fitness <= parents.fitness
            return self.init(parents.accept(trials, won), ctx)
        place = rows(len(parents.x)) - state.cursor
        trials = trials[jnp.clip(place, 0, self.block - 1)]
        won = (place >= 0) & (place < self.block) & (trials.fitness <= parents.fitness)
        population, cursor = parents.accept(trials, won), state.cursor + self.block
        return select(
            cursor < len(won), State(population, cursor, state.F), self.init(population, ctx)
        )

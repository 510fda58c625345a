"""DEahcSPX: DE, with the best member climbing by simplex crossover between generations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, Task, integer, number
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import put, select
from jaxde.operators import binomial, distinct, mutate, take


class State(NamedTuple):
    population: Population
    family: Array  # the climber, then its partners
    climbing: Array


def simplex_crossover(rng: Stream, parents: Array, expansion: Array | float) -> Array:
    """One child from the simplex of the parents, expanded about its centre."""
    centre = parents.mean(axis=0)
    y = centre + expansion * (parents - centre)
    offset = jnp.zeros_like(centre)
    for k in range(1, len(y)):
        offset = rng.uniform() ** (1 / (k + 1)) * (y[k - 1] - y[k] + offset)
    return y[-1] + offset


class DEahcSPX(Algorithm):
    """Noman and Iba, IEEE TEVC 12(1), 2008. It rests on a third party's port of the paper's
    figures, and is unconfirmed against the paper itself.

    The climb is exact: one child at a time, each counted, for as long as they improve.

    Readings: ties go to the trial, and repair is by redraw.

    Source: https://doi.org/10.1109/TEVC.2007.895272

    Args:
        population: the number of members; by default 30, or one for each variable if that is more.
        F: the factor on a difference of members, from 0 to 2.
        CR: the crossover rate: the chance that a coordinate comes from the mutant, from 0 to 1.
        parents: the corners of the simplex; at least 2.
        expansion: by how much the simplex is enlarged; at least 0.

    >>> method = jaxde.algorithms.get("deahcspx", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    repair: str = "redraw"
    F: float = number(0.9, 0, 2)
    CR: float = number(0.9, 0, 1)
    parents: int = integer(3, least=2)
    expansion: float = number(1.0, 0)

    def min_population(self) -> int:
        return max(4, self.parents)

    def default_population(self, task: Task) -> int:
        return max(30, task.dim, self.parents)

    def init(self, population: Population, ctx: Context) -> State:
        best = population.fitness.argbest()[None]
        partners = distinct(ctx.rng, 1, self.parents - 1, len(population.x), avoid=[best])
        return State(population, jnp.concatenate([best, *partners]), jnp.array(True))

    def phases(self) -> tuple[Phase, ...]:
        return Phase(self.ask, self.tell), Phase(
            self._ask_child, self._tell_child, generation=False
        )

    def cycles(self) -> list[dict[int, int]]:
        return [{1: 3, 0: 1}]  # few climbs have more than three children

    def phase(self, state: State, ctx: Context) -> Array:
        return state.climbing

    def ask(self, state: State, ctx: Context) -> Batch:
        x, mutants = state.population.x, mutate("rand/1", ctx.rng, state.population, self.F)
        return Batch(binomial(ctx.rng, x, mutants, self.CR), x)

    def tell(self, state: State, trials: Population, notes: None, ctx: Context) -> State:
        won = trials.fitness <= state.population.fitness
        return self.init(state.population.accept(trials, won), ctx)

    def _ask_child(self, state: State, ctx: Context) -> Batch:
        parents = take(state.population.x, state.family)
        return Batch(simplex_crossover(ctx.rng, parents, self.expansion)[None], parents[:1])

    def _tell_child(self, state: State, children: Population, notes: None, ctx: Context) -> State:
        child, climber = children[0], state.population[state.family[0]]
        better = child.fitness < climber.fitness
        population = put(state.population, state.family[0], select(better, child, climber))
        return State(population, state.family, better)

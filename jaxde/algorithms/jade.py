"""JADE: current-to-pbest mutation with an archive, and learned centres of F and CR."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Task, number
from jaxde.numerics.sums import weighted_mean
from jaxde.operators import binomial
from jaxde.operators.adaptation import draw_cr, draw_f, lehmer_mean
from jaxde.operators.archive import Archive, current_to_pbest
from jaxde.operators.indices import pbest


class State(NamedTuple):
    population: Population
    archive: Archive
    mu_F: Array
    mu_CR: Array


class JADE(Algorithm):
    """Zhang and Sanderson, IEEE TEVC 13(5), 2009.

    Readings, from the authors' code: the elite has at least two members, and a generation with
    no success leaves both centres alone.

    Source: https://doi.org/10.1109/TEVC.2009.2014613

    Args:
        population: the number of members; by default 30 up to 10 variables, then 100, and 400 from
            100 variables.
        p: the share of the population in the elite, from 0 to 1.
        c: how fast the centres of F and CR follow the successes, from 0 to 1.
        archive: whether beaten parents are kept as donors.

    >>> method = jaxde.algorithms.get("jade", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    p: float = number(0.05, 0, 1)
    c: float = number(0.1, 0, 1)
    archive: bool = True

    def default_population(self, task: Task) -> int:
        return 30 if task.dim <= 10 else 100 if task.dim < 100 else 400

    def init(self, population: Population, ctx: Context) -> State:
        half = jnp.full((), 0.5, ctx.space.dtype)
        return State(population, Archive.empty(population.x, self.archive), half, half)

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, x, n = ctx.rng, state.population.x, len(state.population.x)
        F, CR = draw_f(rng, n, state.mu_F), draw_cr(rng, n, state.mu_CR)
        leaders = pbest(rng, state.population.fitness, self.p)
        mutants = current_to_pbest(rng, x, state.archive, leaders, F)
        return Batch(binomial(rng, x, mutants, CR), x, (F, CR))

    def tell(self, state: State, trials: Population, notes: tuple, ctx: Context) -> State:
        (F, CR), parents = notes, state.population
        won = trials.fitness < parents.fitness
        weights = won.astype(F.dtype)
        return State(
            parents.accept(trials, won),
            state.archive.add(ctx.rng, parents.x, won) if self.archive else state.archive,
            state.mu_F + self.c * (lehmer_mean(F, weights, state.mu_F) - state.mu_F),
            state.mu_CR + self.c * (weighted_mean(CR, weights, state.mu_CR) - state.mu_CR),
        )

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {"F": state.mu_F, "CR": state.mu_CR}

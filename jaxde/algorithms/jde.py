"""jDE: every member carries its own F and CR."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, number
from jaxde.numerics.rows import select
from jaxde.operators import binomial, mutate
from jaxde.operators.adaptation import self_adapt


class State(NamedTuple):
    population: Population
    F: Array
    CR: Array


class JDE(Algorithm):
    """Brest, Greiner, Bošković, Mernik and Žumer, IEEE TEVC 10(6), 2006.

    Readings, from Tanabe's port: ties go to the trial, and repair is by midpoint.

    Source: https://doi.org/10.1109/TEVC.2006.872133

    Args:
        population: the number of members; by default 100.
        tau1: the chance that a trial draws a new F, from 0 to 1.
        tau2: the chance that it draws a new CR, from 0 to 1.
        F_min: the lowest F, the factor on a difference, from 0 to 2.
        F_max: the highest F, from 0 to 2.

    >>> method = jaxde.algorithms.get("jde", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    tau1: float = number(0.1, 0, 1)
    tau2: float = number(0.1, 0, 1)
    F_min: float = number(0.1, 0, 2)
    F_max: float = number(1.0, 0, 2)

    def init(self, population: Population, ctx: Context) -> State:
        like = population.fitness.value
        return State(population, jnp.full_like(like, 0.5), jnp.full_like(like, 0.9))

    def ask(self, state: State, ctx: Context) -> Batch:
        x = state.population.x
        F, CR = self_adapt(ctx.rng, state.F, state.CR, self.tau1, self.tau2, self.F_min, self.F_max)
        mutants = mutate("rand/1", ctx.rng, state.population, F)
        return Batch(binomial(ctx.rng, x, mutants, CR), x, (F, CR))

    def tell(self, state: State, trials: Population, notes: tuple, ctx: Context) -> State:
        return select(trials.fitness <= state.population.fitness, State(trials, *notes), state)

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {"F": state.F.mean(), "CR": state.CR.mean()}

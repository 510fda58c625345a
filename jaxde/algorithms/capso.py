"""An approximation of the chaotic particle swarm that ADDSDE was compared with."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Task, number


class State(NamedTuple):
    population: Population
    beta: Array


class CAPSOApprox(Algorithm):
    """An approximation of Gandomi, Yun, Yang and Talatahari's chaos-enhanced accelerated particle
    swarm, CNSNS 18, 2013, after a third party's program. That this is the "CAPSO" which the
    ADDSDE paper cites is unconfirmed, as are its step size, population and repair.

    Every particle moves a chaotic share β of the way to the best point, plus normal noise whose
    size falls from 1 to ``final_step``, in the units of x. There is no selection.

    Source: https://doi.org/10.1016/j.cnsns.2012.07.017

    Args:
        population: the number of members; by default 50.
        final_step: the size of the noise at the end, from 0 to 1.

    >>> method = jaxde.algorithms.get("capso-approx", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    name = "capso-approx"

    repair: str = "clip"
    final_step: float = number(1e-20, 0, 1)

    def min_population(self) -> int:
        return 2

    def default_population(self, task: Task) -> int:
        return 50

    def init(self, population: Population, ctx: Context) -> State:
        return State(population, jnp.full((), 0.7, ctx.space.dtype))

    def ask(self, state: State, ctx: Context) -> Batch:
        x, beta = state.population.x, 2.3 * state.beta**2 * jnp.sin(jnp.pi * state.beta)
        noise = self.final_step**ctx.progress * ctx.rng.normal(x.shape)
        return Batch((1 - beta) * x + beta * ctx.best.x + noise, x, beta)

    def tell(self, state: State, trials: Population, beta: Array, ctx: Context) -> State:
        return State(trials, beta)

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {"beta": state.beta}

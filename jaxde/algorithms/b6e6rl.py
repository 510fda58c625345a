"""b6e6rl: twelve fixed settings compete."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Task, number
from jaxde.numerics.rows import select
from jaxde.operators import mutate, take
from jaxde.operators.adaptation import compete
from jaxde.operators.crossover import binomial_mask, exponential_mask, exponential_rate


class State(NamedTuple):
    population: Population
    successes: Array


def crossover_rates(dim: int) -> list[float]:
    """Three binomial rates, and three exponential ones whose shares quarter (1/D, 1)."""
    shares = [1 / dim + (1 - 1 / dim) * quarter / 4 for quarter in (1, 2, 3)]
    return [0.0, 0.5, 1.0, *(exponential_rate(share, dim) for share in shares)]


class B6e6rl(Algorithm):
    """Tvrdík, Applied Soft Computing 9, 2009.

    Randrl/1 with F of 0.5 or 0.8, and one of six crossovers, drawn in proportion to successes.

    Readings, from the MATLAB version: ties go to the trial, and successes are counted once a
    generation. Repair is by reflection.

    Source: https://doi.org/10.1016/j.asoc.2009.02.010

    Args:
        population: the number of members; by default 60.
        n0: what is added to each setting's count of successes; positive.
        delta: the counts start again once a setting's chance falls below this, from 0 to 1.

    >>> method = jaxde.algorithms.get("b6e6rl", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    repair: str = "reflect"
    n0: float = number(2.0, 1e-9)
    delta: float = number(1 / 60, 0, 1)

    def default_population(self, task: Task) -> int:
        return 60

    def init(self, population: Population, ctx: Context) -> State:
        return State(population, jnp.zeros(12, jnp.int32))

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, x = ctx.rng, state.population.x
        setting = rng.categorical(len(x), state.successes + self.n0)
        F, crossover = jnp.where(setting < 6, 0.5, 0.8).astype(x.dtype), setting % 6
        CR = take(jnp.array(crossover_rates(ctx.space.dim), x.dtype), crossover)
        mutants = mutate("randrl/1", rng, state.population, F)
        masks = binomial_mask(rng, x.shape, CR), exponential_mask(rng, x.shape, CR)
        return Batch(jnp.where(select(crossover < 3, *masks), mutants, x), x, setting)

    def tell(self, state: State, trials: Population, setting: Array, ctx: Context) -> State:
        won = trials.fitness <= state.population.fitness
        successes = compete(state.successes, setting, won, self.n0, self.delta)
        return State(state.population.accept(trials, won), successes)

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        weights = (state.successes + self.n0).reshape(2, 6)
        chances = weights / weights.sum()
        return {"q F=0.5": chances[0].sum(), "q binomial": chances[:, :3].sum()}

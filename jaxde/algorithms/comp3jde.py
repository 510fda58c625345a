"""comp3jDE: three strategies compete, each with F and CR adapted as in jDE."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Task, choice, number
from jaxde.numerics.rows import rows, select
from jaxde.operators import distinct
from jaxde.operators.adaptation import compete, self_adapt
from jaxde.operators.crossover import binomial_mask, exponential_mask
from jaxde.operators.mutation import mixed_mutants

MUTATIONS = ("rand/1", "randrl/1", "current-to-rand/1")


class State(NamedTuple):
    population: Population
    F: Array  # a row for each member, and a column for each of its pairs
    CR: Array
    successes: Array


class Comp3jDE(Algorithm):
    """Poláková, "Adaptation in Differential Evolution" (talk).

    Rand/1/bin, randrl/1/exp and current-to-rand/1 are drawn in proportion to their successes.

    Readings: a member keeps one pair (F, CR) for each strategy; ``pairs="member"`` keeps one for
    all three. Successes are counted once a generation. Repair is by reflection.

    Args:
        population: the number of members; by default 60.
        tau1: the chance that a trial draws a new F, from 0 to 1.
        tau2: the chance that it draws a new CR, from 0 to 1.
        F_min: the lowest F, the factor on a difference, from 0 to 2.
        F_max: the highest F, from 0 to 2.
        n0: what is added to each setting's count of successes; positive.
        delta: the counts start again once a setting's chance falls below this, from 0 to 1.
        pairs: "setting" keeps an (F, CR) for each member and strategy, and "member" one for each
            member.

    >>> method = jaxde.algorithms.get("comp3jde", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    repair: str = "reflect"
    tau1: float = number(0.1, 0, 1)
    tau2: float = number(0.1, 0, 1)
    F_min: float = number(0.1, 0, 2)
    F_max: float = number(0.9, 0, 2)
    n0: float = number(2.0, 1e-9)
    delta: float = number(1 / 15, 0, 1)
    pairs: str = choice("setting", ["setting", "member"])

    def default_population(self, task: Task) -> int:
        return 60

    def init(self, population: Population, ctx: Context) -> State:
        shape = len(population.x), 3 if self.pairs == "setting" else 1
        F, CR = ctx.rng.uniform(shape, self.F_min, self.F_max), ctx.rng.uniform(shape)
        return State(population, F, CR, jnp.zeros(3, jnp.int32))

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, x, n = ctx.rng, state.population.x, len(state.F)
        setting = rng.categorical(n, state.successes + self.n0)
        pairs = state.F.shape[1]
        used = rows(pairs)[None] == (setting % pairs)[:, None]
        F, CR = (jnp.sum(own, axis=1, where=used) for own in (state.F, state.CR))
        F, CR = self_adapt(rng, F, CR, self.tau1, self.tau2, self.F_min, self.F_max)
        donors = distinct(rng, n, 3)
        mutants = mixed_mutants(MUTATIONS, setting, state.population, donors, F, rng.uniform(n))
        binomial = binomial_mask(rng, x.shape, jnp.where(setting == 2, 1, CR))
        taken = select(setting == 1, exponential_mask(rng, x.shape, CR), binomial)
        return Batch(jnp.where(taken, mutants, x), x, (setting, used, F, CR))

    def tell(self, state: State, trials: Population, notes: tuple, ctx: Context) -> State:
        setting, used, F, CR = notes
        won = trials.fitness <= state.population.fitness
        kept = used & won[:, None]
        return State(
            state.population.accept(trials, won),
            jnp.where(kept, F[:, None], state.F),
            jnp.where(kept, CR[:, None], state.CR),
            compete(state.successes, setting, won, self.n0, self.delta),
        )

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        weights = state.successes + self.n0
        chances = {f"q {name}": weights[h] / weights.sum() for h, name in enumerate(MUTATIONS)}
        return {"F": state.F.mean(), "CR": state.CR.mean(), **chances}

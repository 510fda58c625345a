"""ADDSDE: a chaotic start, a weighted mutation, and a disturbance against premature ends."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.backend.tracing import scan
from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, Task, choice, integer, number
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import put, select
from jaxde.numerics.sums import ratio
from jaxde.operators import binomial, distinct, take

EVOLVE, FILL_POOL, DISTURB = range(3)


class State(NamedTuple):
    population: Population
    phase: Array
    chaos: Array  # where the logistic map stands


def logistic_orbit(rng: Stream, y: Array, n: int) -> Array:
    """The ``n`` vectors that follow ``y`` under y <- 4y(1 - y)."""
    eps = jnp.finfo(y.dtype).eps

    def step(y: Array, fresh: Array) -> tuple[Array, Array]:
        # In finite precision the map falls into 0 or a short cycle. A nudge the size of a
        # rounding error breaks the cycles, and a coordinate that reaches an end starts anew.
        y = 4 * y * (1 - y) * (1 - 2 * eps * fresh)
        y = jnp.where((y > eps) & (y < 1 - eps), y, fresh)
        return y, y

    return scan(step, y, rng.uniform((n, len(y))))[1]


class ADDSDE(Algorithm):
    """Applied Sciences 2020, 10, 1972: "Adaptive dynamic disturbance strategy for differential
    evolution".

    Biased towards the origin: the mutation's term u·x_best pulls every point to 0. It excels
    where the optimum lies there, and fails on the same functions shifted. ``pull="difference"``
    reads the term as u·(x_best - x_r1), which has no bias and is poor everywhere.

    Readings: the pool holds 2N points and counts against the budget. The unreadable exponent
    ``p`` is 2. μ is exp(-√g). The premature test runs every ``Q`` generations, and measures the
    best value from ``optimum``. The disturbance spares no member, but the best one returns in
    place of the worst. Repair is by redraw.

    Source: https://doi.org/10.3390/app10061972

    Args:
        population: the number of members; by default 50.
        F_min: F at the end, from 0 to 2.
        F_max: F at the start, from 0 to 2.
        CR_min: the crossover rate at the start, from 0 to 1.
        CR_max: the crossover rate at the end, from 0 to 1.
        p: the power of the progress by which F falls and CR rises; at least 0.
        Q: the generations between two tests for a premature end; at least 1.
        variance: that of the values, below which the population counts as premature; at least 0.
        delta: the best value must also exceed ``optimum`` by this; at least 0.
        optimum: the lowest value that the objective can have.
        pull: "printed" or "difference".

    >>> method = jaxde.algorithms.get("addsde", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    repair: str = "redraw"
    F_min: float = number(0.2, 0, 2)
    F_max: float = number(0.9, 0, 2)
    CR_min: float = number(0.2, 0, 1)
    CR_max: float = number(0.9, 0, 1)
    p: float = number(2.0, 0, math.inf)
    Q: int = integer(15)
    variance: float = number(1e-6, 0, math.inf)
    delta: float = number(1e-6, 0, math.inf)
    optimum: float = number(0.0, -math.inf, math.inf)
    pull: str = choice("printed", ["printed", "difference"])

    def default_population(self, task: Task) -> int:
        return 50

    def sample(self, ctx: Context) -> Array:
        assert self.population is not None
        orbit = logistic_orbit(ctx.rng, ctx.rng.uniform(ctx.space.dim), self.population)
        return ctx.space.low + ctx.space.width * orbit

    def init(self, population: Population, ctx: Context) -> State:
        chaos = ratio(population.x[-1] - ctx.space.low, ctx.space.width)
        return State(population, jnp.int32(FILL_POOL), chaos)

    def phases(self) -> tuple[Phase, ...]:
        return (
            Phase(self.ask, self.tell),
            Phase(self._ask_pool, self._tell_pool, generation=False),
            Phase(self._ask_disturbed, self._tell_disturbed, generation=False),
        )

    def cycles(self) -> list[dict[int, int]]:
        return [{FILL_POOL: 1}, {EVOLVE: min(self.Q, 32), DISTURB: 1}]

    def phase(self, state: State, ctx: Context) -> Array:
        return state.phase

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        rise = ctx.progress**self.p
        return {
            "F": self.F_max - (self.F_max - self.F_min) * rise,
            "CR": self.CR_min + (self.CR_max - self.CR_min) * rise,
            "mu": jnp.exp(-jnp.sqrt((ctx.generation + 1).astype(rise.dtype))),
        }

    def _ask_pool(self, state: State, ctx: Context) -> Batch:
        orbit = logistic_orbit(ctx.rng, state.chaos, len(state.population.x))
        return Batch(ctx.space.low + ctx.space.width * orbit)

    def _tell_pool(self, state: State, pool: Population, notes: None, ctx: Context) -> State:
        return State(state.population.merge(pool), jnp.int32(EVOLVE), state.chaos)

    def ask(self, state: State, ctx: Context) -> Batch:
        x, best = state.population.x, state.population.best().x
        F, CR, mu = self.parameters(state, ctx).values()
        r1, r2, r3 = (take(x, r) for r in distinct(ctx.rng, len(x), 3))
        u = ctx.rng.uniform((len(x), 1))
        pull = u * best - r1 if self.pull == "printed" else u * (best - r1)
        mutants = mu * (r1 + F * (r2 - r3)) + (1 - mu) * (r1 + F * pull)
        return Batch(binomial(ctx.rng, x, mutants, CR), x)

    def tell(self, state: State, trials: Population, notes: None, ctx: Context) -> State:
        population = state.population.accept(trials, trials.fitness < state.population.fitness)
        values = population.fitness.value
        premature = (values.var() < self.variance) & (values.min() - self.optimum > self.delta)
        phase = jnp.where(premature & (ctx.generation % self.Q == 0), DISTURB, EVOLVE)
        return State(population, phase, state.chaos)

    def _ask_disturbed(self, state: State, ctx: Context) -> Batch:
        x, best = state.population.x, state.population.best().x
        F, _, mu = self.parameters(state, ctx).values()
        r1, r2, r3 = (take(x, r) for r in distinct(ctx.rng, len(x), 3))
        beta = F * (1 + 0.5 * ctx.rng.normal(x.shape))
        return Batch(mu * r1 + (1 - mu) * best + beta * (r2 - r3), x)

    def _tell_disturbed(self, state: State, fresh: Population, notes: None, ctx: Context) -> State:
        best, order = state.population.best(), fresh.fitness.order()
        lost = best.fitness < fresh.fitness[order[0]]
        return State(
            select(lost, put(fresh, order[-1], best), fresh), jnp.int32(EVOLVE), state.chaos
        )

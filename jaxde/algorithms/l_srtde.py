"""L-SRTDE: F and the elite follow the success rate."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.shrinking import Shrinking
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context, Phase, Task, integer
from jaxde.core.types import AlgorithmState
from jaxde.numerics.sums import scaled
from jaxde.operators import take
from jaxde.operators.adaptation import Memory, lehmer_mean
from jaxde.operators.crossover import binomial_mask, share_of
from jaxde.operators.fronts import Fronts
from jaxde.operators.mutation import towards

PARTS = 8  # of a generation. With fewer, the search stalls in a curved valley


class State(NamedTuple):
    population: Population  # the best points so far, sorted
    fronts: Fronts
    memory: Memory
    size: Array


def trials_of(state: AlgorithmState, choices: Sequence[Array], ctx: Context) -> Batch:
    """Trials from ``Fronts.choose``. The notes are their targets, and the CR that they had."""
    (target, pbest, r1, r2, F, CR), top, newest = choices, state.population.x, state.fronts.newest.x
    x = take(newest, target)
    mutants = towards(x, take(top, pbest), take(newest, r1), take(top, r2), F)
    taken = binomial_mask(ctx.rng, x.shape, CR)
    return Batch(jnp.where(taken, mutants, x), x, (target, [share_of(taken, x.dtype)]))


def learned(memory: Memory, gains: Array, made: list[Array]) -> Array:
    """The memory's next slot, from a generation's gains and each parameter's values in it."""
    return (memory.current() + jnp.stack([lehmer_mean(a, scaled(gains), 1) for a in made])) / 2


class LSRTDE(Shrinking):
    """Stanovov and Semenkin, CEC 2024, as in their code.

    Readings: the code writes each success at once, and we do so eight times a generation. Its
    slips are not copied. Repair is by redraw.

    Source: https://doi.org/10.1109/CEC60901.2024.10611907

    Args:
        population: the number of members; by default 20 for each variable at first, falling to 4.
        stages: how many ever smaller shapes are compiled as the population shrinks; by default 2,
            or 1 under 20,000 evaluations.
        H: the slots in the memory of successful parameters; at least 1.

    >>> method = jaxde.algorithms.get("l-srtde", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    name = "l-srtde"

    repair: str = "redraw"
    H: int = integer(5)

    def default_population(self, task: Task) -> int:
        return 20 * task.dim

    def init(self, population: Population, ctx: Context) -> AlgorithmState:
        top, memory = population.sorted(), Memory.filled(self.H, (1.0,), ctx.space.dtype)
        return State(top, Fronts.of(top, 1), memory, jnp.int32(len(top.x)))

    def stage(self) -> tuple[Phase, ...]:
        return Phase(self.ask, self.tell, generation=False), Phase(None, self._close)

    def stage_cycle(self) -> dict[int, int]:
        return {0: PARTS, 1: 1}

    def stage_phase(self, state: AlgorithmState) -> Array:
        return (state.fronts.tried >= state.size).astype(jnp.int32)

    def _count(self, state: AlgorithmState) -> Array:
        """The trials in the next part. Part j ends after ``j * size // PARTS`` of them."""
        tried, size = state.fronts.tried, state.size
        return -(-(tried + 1) * PARTS // size) * size // PARTS - tried

    def ask(self, state: AlgorithmState, ctx: Context) -> Batch:
        batch = self.trials(state, -(-len(state.population.x) // PARTS), ctx)
        return batch._replace(size=self._count(state))

    def trials(self, state: AlgorithmState, n: int, ctx: Context) -> Batch:
        """``n`` trials. The notes are their targets, and what the memory learns from."""
        (mean,), fronts = state.memory.recall(ctx.rng, n), state.fronts
        return trials_of(state, fronts.choose(ctx.rng, state.size, mean, fronts.elite), ctx)

    def tell(
        self, state: AlgorithmState, trials: Population, notes: tuple, ctx: Context
    ) -> AlgorithmState:
        fronts = state.fronts.admit(trials, *notes, self._count(state), state.size)
        return state._replace(fronts=fronts)

    def _close(
        self, state: AlgorithmState, trials: None, notes: None, ctx: Context
    ) -> AlgorithmState:
        size = jnp.maximum(4, jnp.floor(self.size_at(ctx.progress))).astype(jnp.int32)
        fronts, top, (gains, *made) = state.fronts.close(state.population, state.size, size)
        return self.learn(state._replace(population=top, fronts=fronts, size=size), gains, made)

    def learn(self, state: AlgorithmState, gains: Array, made: list[Array]) -> AlgorithmState:
        """The state with its memory updated from a generation's successes."""
        slot = learned(state.memory, gains, made)
        return state._replace(memory=state.memory.record(slot, state.fronts.success_rate))

    def parameters(self, state: AlgorithmState, ctx: Context) -> dict[str, Array]:
        rate = state.fronts.success_rate
        return {**state.memory.means("CR"), "success rate": rate, "population": state.size}

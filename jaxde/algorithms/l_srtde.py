"""L-SRTDE: F and the elite follow the success rate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.shrinking import Shrinking
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context, Task, whole
from jaxde.operators import take
from jaxde.operators.adaptation import Memory, lehmer_mean, scaled
from jaxde.operators.crossover import binomial_mask
from jaxde.operators.fronts import Fronts
from jaxde.operators.indices import rows
from jaxde.operators.mutation import towards
from jaxde.operators.survival import trimmed


class State(NamedTuple):
    population: Population  # the best points so far, sorted
    fronts: Fronts
    memory: Memory
    size: Array


def judge(state: State, trials: Population, target: Array, size: Array) -> tuple[State, Array]:
    """Both populations after a generation, at their new size, and the trials' gains."""
    rivals = state.fronts.newest.fitness[target]
    won = (trials.fitness <= rivals) & (rows(len(target)) < state.size)
    size = jnp.maximum(4, jnp.floor(size)).astype(jnp.int32)
    top = state.population.merge(trials.replace(fitness=trials.fitness.only(won)))
    fronts = state.fronts.admit(trials, won, state.size, size)
    return State(trimmed(top, size), fronts, state.memory, size), rivals.gain(trials.fitness)


class LSRTDE(Shrinking):
    """Stanovov and Semenkin, CEC 2024, as in their code.

    Readings: a generation's trials are all built and judged before any is written, whereas the
    code writes each at once. Its slips are not copied. Repair is by redraw.
    """

    name = "l-srtde"

    repair: str = "redraw"
    H: int = whole(5)

    def default_population(self, task: Task) -> int:
        return 20 * task.dim

    def init(self, population: Population, ctx: Context) -> State:
        top, memory = population.sorted(), Memory.filled(self.H, (1.0,), ctx.space.dtype)
        return State(top, Fronts.of(top), memory, jnp.int32(len(top.x)))

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, top, newest = ctx.rng, state.population.x, state.fronts.newest
        (mean,) = state.memory.recall(rng, len(top))
        target, pbest, r1, r2, F, CR = state.fronts.choose(
            rng, newest.fitness.order(), state.size, mean
        )
        x = take(newest.x, target)
        mutants = towards(x, take(top, pbest), take(newest.x, r1), take(top, r2), F)
        taken = binomial_mask(rng, x.shape, CR)
        return Batch(jnp.where(taken, mutants, x), x, (target, taken.mean(axis=1, dtype=x.dtype)))

    def tell(self, state: State, trials: Population, notes: tuple, ctx: Context) -> State:
        target, realised = notes
        state, gains = judge(state, trials, target, self.size_at(ctx.progress))
        learned = (state.memory.current() + lehmer_mean(realised, scaled(gains), 1)) / 2
        return state._replace(memory=state.memory.record(learned, state.fronts.success_rate))

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        rate = state.fronts.success_rate
        return {**state.memory.means("CR"), "success rate": rate, "population": state.size}

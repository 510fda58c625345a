"""L-SHADE: SHADE with a population that shrinks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.shrinking import Shrinking
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context, Task, integer, number
from jaxde.operators import binomial
from jaxde.operators.adaptation import Memory, draw_cr, draw_f, lehmer_cr, lehmer_mean
from jaxde.operators.archive import Archive, current_to_pbest
from jaxde.operators.indices import elite_ranks, nearest
from jaxde.operators.survival import survive

ARCHIVE_RATE = 2.6


class State(NamedTuple):
    population: Population  # sorted
    archive: Archive
    memory: Memory
    size: Array


class LSHADE(Shrinking):
    """Tanabe and Fukunaga, CEC 2014.

    Readings: the paper's, where its codes differ. The archive takes parents, a terminal CR lasts
    for ever, and ties go to the trial.

    Source: https://doi.org/10.1109/CEC.2014.6900380

    Args:
        population: the number of members; by default 18 for each variable at first, falling to 4.
        stages: how many ever smaller shapes are compiled as the population shrinks; by default 2,
            or 1 under 20,000 evaluations.
        p: the share of the population in the elite, from 0 to 1.
        H: the slots in the memory of successful parameters; at least 1.

    >>> method = jaxde.algorithms.get("l-shade", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    name = "l-shade"

    p: float = number(0.11, 0, 1)
    H: int = integer(6)

    def default_population(self, task: Task) -> int:
        return 18 * task.dim

    def init(self, population: Population, ctx: Context) -> State:
        return self.blank(population.sorted(), ctx)

    def blank(self, population: Population, ctx: Context) -> State:
        """A sorted population, with nothing learned yet."""
        archive = Archive.empty(population.x, ARCHIVE_RATE)
        memory = Memory.filled(self.H, (0.5, 0.5), ctx.space.dtype)
        return State(population, archive, memory, jnp.int32(len(population.x)))

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, x, n = ctx.rng, state.population.x, len(state.population.x)
        centre, mean = state.memory.recall(rng, n)
        F, CR = draw_f(rng, n, centre), draw_cr(rng, n, mean)
        pbest = elite_ranks(rng, n, self.p * state.size)
        mutants = current_to_pbest(rng, x, state.archive, pbest, F, size=state.size)
        return Batch(binomial(rng, x, mutants, CR), x, (F, CR))

    def tell(self, state: State, trials: Population, notes: tuple, ctx: Context) -> State:
        (F, CR), size = notes, nearest(self.size_at(ctx.progress))
        population, archive, weights = survive(ctx.rng, state, trials, size, ARCHIVE_RATE)
        learned = lehmer_mean(F, weights), lehmer_cr(CR, weights, state.memory.current()[1])
        return State(population, archive, state.memory.record(learned, weights), size)

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {**state.memory.means("F", "CR"), "population": state.size}

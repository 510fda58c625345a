"""SHADE: JADE with a history of successful F and CR."""

from typing import NamedTuple

from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, integer
from jaxde.numerics.sums import weighted_mean
from jaxde.operators import binomial
from jaxde.operators.adaptation import Memory, draw_cr, draw_f, lehmer_mean, success_weights
from jaxde.operators.archive import Archive, current_to_pbest
from jaxde.operators.indices import pbest


class State(NamedTuple):
    population: Population
    archive: Archive
    memory: Memory


class SHADE(Algorithm):
    """Tanabe and Fukunaga, CEC 2013, as in their C++ code 1.0.1.

    Source: https://doi.org/10.1109/CEC.2013.6557555

    Args:
        population: the number of members; by default 100.
        H: the slots in the memory of successful parameters; at least 1.

    >>> method = jaxde.algorithms.get("shade", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    H: int = integer(100)

    def init(self, population: Population, ctx: Context) -> State:
        memory = Memory.filled(self.H, (0.5, 0.5), ctx.space.dtype)
        return State(population, Archive.empty(population.x), memory)

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, x, n = ctx.rng, state.population.x, len(state.population.x)
        centre, mean = state.memory.recall(rng, n)
        F, CR = draw_f(rng, n, centre), draw_cr(rng, n, mean)
        leaders = pbest(rng, state.population.fitness, rng.uniform(n, 2 / n, max(2 / n, 0.2)))
        mutants = current_to_pbest(rng, x, state.archive, leaders, F)
        return Batch(binomial(rng, x, mutants, CR), x, (F, CR))

    def tell(self, state: State, trials: Population, notes: tuple, ctx: Context) -> State:
        (F, CR), parents = notes, state.population
        weights = success_weights(parents.fitness, trials.fitness)
        return State(
            parents.accept(trials, trials.fitness <= parents.fitness),
            state.archive.add(ctx.rng, parents.x, trials.fitness < parents.fitness),
            state.memory.record((lehmer_mean(F, weights), weighted_mean(CR, weights)), weights),
        )

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return state.memory.means("F", "CR")

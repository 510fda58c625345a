"""jSO: L-SHADE with a weighted mutation, and limits on F and CR early in the run."""

import math

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.l_shade import State
from jaxde.algorithms.shrinking import Shrinking
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context, Task, integer, number
from jaxde.numerics.rows import rows
from jaxde.operators import binomial, distinct
from jaxde.operators.adaptation import TERMINAL, Memory, draw_cr, draw_f, lehmer_mean
from jaxde.operators.archive import Archive, current_to_pbest
from jaxde.operators.indices import elite_size, nearest
from jaxde.operators.survival import survive


class JSO(Shrinking):
    """Brest, Sepesy Maučec and Bošković, CEC 2017, as in their C++ code.

    Readings: the limits on F and CR count evaluations, as the code does. The population has at
    least 10 members, since its formula gives 0 for one variable.

    Source: https://doi.org/10.1109/CEC.2017.7969456

    Args:
        population: the number of members; by default 25 √D ln D at first, falling to 4.
        stages: how many ever smaller shapes are compiled as the population shrinks; by default 2,
            or 1 under 20,000 evaluations.
        p: the share of the population in the elite at first; it falls to half of this, from 0 to 1.
        H: the slots in the memory of successful parameters; at least 2.

    >>> method = jaxde.algorithms.get("jso", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    p: float = number(0.25, 0, 1)
    H: int = integer(5, least=2)

    def default_population(self, task: Task) -> int:
        return max(10, int(25 * math.sqrt(task.dim) * math.log(task.dim) + 0.5))

    def init(self, population: Population, ctx: Context) -> State:
        memory = Memory.filled(self.H, (0.3, 0.8), ctx.space.dtype)
        size = jnp.int32(len(population.x))
        return State(population.sorted(), Archive.empty(population.x), memory, size)

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, t, x, n = ctx.rng, ctx.progress, state.population.x, len(state.population.x)
        centre, mean = state.memory.pinned(0.9).recall(rng, n)
        F = jnp.minimum(draw_f(rng, n, centre), jnp.where(t < 0.6, 0.7, 1))
        CR = jnp.maximum(
            draw_cr(rng, n, mean), jnp.where(t < 0.25, 0.7, jnp.where(t < 0.5, 0.6, 0))
        )
        elite = elite_size(self.p * (1 - t / 2) * state.size)
        (pbest,) = distinct(rng, n, 1, elite, avoid=[jnp.where(t < 0.5, rows(n), n)])
        K = F * jnp.where(t < 0.2, 0.7, jnp.where(t < 0.4, 0.8, 1.2))
        mutants = current_to_pbest(rng, x, state.archive, pbest, F, K, state.size)
        return Batch(binomial(rng, x, mutants, CR), x, (F, CR))

    def tell(self, state: State, trials: Population, notes: tuple, ctx: Context) -> State:
        (F, CR), size = notes, nearest(self.size_at(ctx.progress))
        population, archive, weights = survive(ctx.rng, state, trials, size, rate=1.0)
        means = jnp.stack([lehmer_mean(F, weights), lehmer_mean(CR, weights, TERMINAL)])
        memory = state.memory.record((state.memory.current() + means) / 2, weights)
        return State(population, archive, memory, size)

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {**state.memory.means("F", "CR"), "population": state.size}

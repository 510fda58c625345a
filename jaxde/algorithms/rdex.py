"""RDEx: L-SRTDE with Cauchy jumps, and an ordered mutation late in the run."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.l_srtde import LSRTDE
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context, Task, number
from jaxde.numerics.control import barrier
from jaxde.numerics.rows import select
from jaxde.numerics.sums import ratio, scaled
from jaxde.operators import take
from jaxde.operators.adaptation import Memory, draw_cr, draw_f, lehmer_mean
from jaxde.operators.crossover import binomial_mask, share_of
from jaxde.operators.fronts import Fronts, redrawn
from jaxde.operators.mutation import column, towards


class State(NamedTuple):
    population: Population  # the best points so far, sorted
    fronts: Fronts
    memory: Memory  # of F and CR
    size: Array
    rho: Array  # the chance of the ordered mutation


class RDEx(LSRTDE):
    """Tao, Yang, Zhao, Wang, Liu and Gao, first in the CEC 2025 bound-constrained track, as in
    their code. The report that comes with it describes another method.

    Readings: batched as ``l-srtde`` is. The jump's scale is ``jump_scale`` of the box, which is
    the code's 0.1 on the competition's box. Jumps that leave the box are redrawn.

    Args:
        population: the number of members; by default 18 for each variable at first, falling to 4.
        stages: how many ever smaller shapes are compiled as the population shrinks; by default 2,
            or 1 under 20,000 evaluations.
        H: the slots in the memory of successful parameters; at least 1.
        jump_rate: the chance that a trial's other coordinates jump, from 0 to 1.
        jump_scale: the scale of a jump, as a share of the box; at least 0.

    >>> method = jaxde.algorithms.get("rdex", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    jump_rate: float = number(0.4, 0, 1)
    jump_scale: float = number(0.0005, 0)

    def default_population(self, task: Task) -> int:
        return 18 * task.dim

    def init(self, population: Population, ctx: Context) -> State:
        top, memory = population.sorted(), Memory.filled(self.H, (1.0, 1.0), ctx.space.dtype)
        rho = jnp.full((), 0.7, ctx.space.dtype)
        return State(top, Fronts.of(top, 3), memory, jnp.int32(len(top.x)), rho)

    def _choose_ordered(self, state: State, target: Array, ctx: Context) -> Any:
        rng, n, size, order = ctx.rng, len(target), state.size, state.fronts.order

        def rank(count: int, among: Array) -> Array:  # weight size - rank: its sum, inverted
            b = size.astype(rng.dtype) + 0.5
            mass = rng.uniform(count) * among * (2 * b - among)
            return jnp.minimum(b - jnp.sqrt(b**2 - mass), among - 1).astype(jnp.int32)

        elite = jnp.maximum(2, jnp.floor(0.17 * size * (1 - ctx.progress / 2))).astype(jnp.int32)
        pbest = redrawn(lambda count: rank(count, elite), target, size=elite)
        r1 = redrawn(lambda count: rank(count, size), pbest, size=size, order=order)
        r2 = redrawn(lambda count: rank(count, size), pbest, r1, size=size)
        slots = jnp.pad(state.memory.slots, ((0, 1), (0, 0)), constant_values=0.9)
        centre, mean = state.memory._replace(slots=slots).recall(rng, n)
        return [pbest, r1, r2, draw_f(rng, n, centre), draw_cr(rng, n, mean)]

    def trials(self, state: State, n: int, ctx: Context) -> Batch:
        rng, top, newest = ctx.rng, state.population, state.fronts.newest
        mean = state.memory.recall(rng, n)[1]
        target, *plain = state.fronts.choose(rng, state.size, mean, state.fronts.elite)
        ordered = rng.bernoulli(n, state.rho) & (ctx.progress >= 0.7)
        chosen = select(ordered, self._choose_ordered(state, target, ctx), plain)
        pbest, r1, r2, F, CR = barrier(chosen)
        trio = [top[pbest], newest[r1], top[r2]]
        for i in 0, 1:  # The worst goes last. The other two are both added, in any order.
            a, b = trio[i : i + 2]
            swap = barrier(ordered & (b.fitness < a.fitness))
            trio[i : i + 2] = select(swap, [b, a], [a, b])
        x = take(newest.x, target)
        mutants = towards(x, trio[0].x, trio[1].x, trio[2].x, F)
        jump = column(rng.bernoulli(n, self.jump_rate) * self.jump_scale) * ctx.space.width
        taken = binomial_mask(rng, x.shape, CR)
        trials = jnp.where(taken, mutants, x + jump * rng.cauchy(x.shape))
        return Batch(trials, x, (target, [share_of(taken, x.dtype), F, ordered.astype(x.dtype)]))

    def learn(self, state: State, gains: Array, made: list[Array]) -> State:
        realised, F, ordered, weights = *made[:2], made[2] > 0, scaled(gains)
        CR = (state.memory.current()[1] + lehmer_mean(realised, weights, 1)) / 2
        memory = state.memory.record((lehmer_mean(F, weights, 1), CR), state.fronts.success_rate)
        share = ratio(jnp.sum(weights, where=ordered), weights.sum())
        rho = jnp.where((share > 0) & (jnp.sum(weights, where=~ordered) > 0), share, 0.7)
        return state._replace(memory=memory, rho=rho)

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {**state.memory.means("F", "CR"), "rho": state.rho, "population": state.size}

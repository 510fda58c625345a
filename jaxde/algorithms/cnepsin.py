"""LSHADE-cnEpSin: L-SHADE with sinusoidal F, and crossover along the best members' axes."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxde.algorithms.shrinking import Shrinking
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context, Task, integer, number
from jaxde.numerics.rows import put, rows
from jaxde.numerics.sorting import argsort
from jaxde.numerics.sums import ratio
from jaxde.operators.adaptation import Memory, draw_cr, draw_f, lehmer_cr, lehmer_mean
from jaxde.operators.archive import Archive, current_to_pbest
from jaxde.operators.crossover import binomial_mask, principal_axes, rotated
from jaxde.operators.indices import elite_ranks, nearest
from jaxde.operators.repair import repair
from jaxde.operators.survival import survive

ARCHIVE_RATE = 1.4


class State(NamedTuple):
    population: Population  # sorted
    archive: Archive
    memory: Memory  # of F, CR and the frequency
    size: Array
    ledger: Array  # for each recent generation and scheme: successes, and trials


def count_generations(first: int, max_evals: int) -> int:
    """How many generations a population that shrinks from ``first`` to 4 gets from a budget."""
    spent, generations, size = first, 0, first
    while spent < max_evals:
        # Take at once all generations before the size next falls.
        until = max_evals * (first - size + 0.5) / (first - 4) if size > 4 else max_evals - 1
        steps = max(1, math.floor((min(until, max_evals - 1) - spent) / size) + 1)
        spent, generations = spent + steps * size, generations + steps
        size = max(4, math.floor(first + (4 - first) * spent / max_evals + 0.5))
    return generations


class LSHADEcnEpSin(Shrinking):
    """Awad, Ali and Suganthan, CEC 2017, as in adapted copies of their MATLAB code.

    Readings: the more successful sinusoidal scheme is always taken, as the code does. Unlike the
    code, rotated trials are repaired too. ``generations`` is counted from the budget if left at 0.

    Source: https://doi.org/10.1109/CEC.2017.7969336

    Args:
        population: the number of members; by default 18 for each variable at first, falling to 4.
        stages: how many ever smaller shapes are compiled as the population shrinks; by default 2,
            or 1 under 20,000 evaluations.
        p: the share of the population in the elite, from 0 to 1.
        pc: the chance that a generation crosses along the principal axes, from 0 to 1.
        H: the slots in the memory of successful parameters; at least 1.
        LP: the generations over which the two sinusoidal schemes are judged; at least 1.
        generations: how many the run will have; with 0, counted from the budget; at least 0.

    >>> method = jaxde.algorithms.get("lshade-cnepsin", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    name = "lshade-cnepsin"

    p: float = number(0.11, 0, 1)
    pc: float = number(0.4, 0, 1)
    H: int = integer(5)
    LP: int = integer(20)
    generations: float = number(0.0, 0)

    def default_population(self, task: Task) -> int:
        return 18 * task.dim

    def prepare(self, task: Task) -> Self:
        ready = super().prepare(task)
        assert ready.population is not None
        # Beyond 100,000 members the count would take long, and its ratio to the budget is known.
        first = min(ready.population, 100_000)
        counted = task.max_evals and count_generations(
            first, task.max_evals * first // ready.population
        )
        limits = [limit for limit in (counted, task.max_generations) if limit is not None]
        return ready.replace(generations=self.generations or float(max(1, min(limits))))

    def init(self, population: Population, ctx: Context) -> State:
        archive = Archive.empty(population.x, ARCHIVE_RATE)
        memory = Memory.filled(self.H, (0.5, 0.5, 0.5), ctx.space.dtype)
        ledger = jnp.zeros((self.LP, 2, 2), jnp.int32)
        return State(population.sorted(), archive, memory, jnp.int32(len(population.x)), ledger)

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, g, x, n = ctx.rng, ctx.generation + 1, state.population.x, len(state.population.x)
        centre, mean, pitch = state.memory.recall(rng, n)
        CR, frequency = draw_cr(rng, n, mean), draw_f(rng, n, pitch)
        rates = ratio(*state.ledger.sum(axis=0).T)
        rising = jnp.where(g <= self.LP, rng.bernoulli((), 0.5), rates[1] >= rates[0])
        wave = (jnp.sin(2 * jnp.pi * frequency * g) * g / self.generations + 1) / 2
        F = jnp.where(ctx.progress <= 0.5, jnp.where(rising, wave, 0.5), draw_f(rng, n, centre))
        pbest = elite_ranks(rng, n, self.p * state.size)
        mutants = current_to_pbest(rng, x, state.archive, pbest, F, size=state.size)
        mutants = repair(self.repair, rng, ctx.space, mutants, x)
        taken = binomial_mask(rng, x.shape, CR)

        def along_axes() -> Array:
            distance = jnp.where(rows(n) < state.size, jnp.sum((x - x[0]) ** 2, axis=1), jnp.inf)
            near = distance <= distance[argsort(distance)[(state.size + 1) // 2 - 1]]
            return rotated(taken, x, mutants, principal_axes(x, near))

        trials = lax.cond(
            rng.bernoulli((), self.pc), along_axes, lambda: jnp.where(taken, mutants, x)
        )
        return Batch(trials, x, (F, CR, frequency, rising))

    def tell(self, state: State, trials: Population, notes: tuple, ctx: Context) -> State:
        (F, CR, frequency, rising), size = notes, nearest(self.size_at(ctx.progress))
        successes = jnp.sum(trials.fitness < state.population.fitness)
        # The scheme that was not used is booked one success in two trials.
        entry = jnp.where(
            rows(2)[:, None] == rising, jnp.stack([successes, state.size])[None], rows(2)[None] + 1
        )
        population, archive, w = survive(ctx.rng, state, trials, size, ARCHIVE_RATE, ties_win=False)
        slot = state.memory.current()
        learned = lehmer_mean(F, w), lehmer_cr(CR, w, slot[1]), lehmer_mean(frequency, w)
        ledger = put(state.ledger, ctx.generation % self.LP, entry)
        return State(population, archive, state.memory.record(learned, w), size, ledger)

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {**state.memory.means("F", "CR", "frequency"), "population": state.size}

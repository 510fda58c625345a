"""NMSIDE: differences from the worse half to the better, and a move for stagnant members."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, choice, integer, number
from jaxde.numerics.rows import rows
from jaxde.numerics.sorting import search_method
from jaxde.operators import binomial, mutate, take
from jaxde.operators.indices import nearest
from jaxde.operators.mutation import towards

SWAPPED = ("rand/1", "best/1", "current-to-rand/1", "current-to-best/1")


class State(NamedTuple):
    population: Population
    failures: Array  # consecutive failed trials of each member
    best: Array  # where this generation's stagnant members move towards


class NMSIDE(Algorithm):
    """Shen, Zou and Zhang, "An Improved Differential Evolution Algorithm with Novel Mutation
    Strategy".

    A member that fails ``ST`` times in a row moves halfway to the best, better or not.
    ``mutation`` swaps in one of the four classic mutations of the paper's Table 3.

    Readings: the guide is uniform among the best share ``q``. The prose also calls it the best of
    a random share ``q``, which is ``guide="tournament"`` and stronger than the paper's results.
    Moved members are evaluated and counted. Repair is by redraw.

    Args:
        population: the number of members; by default 100.
        F_min: the lowest F, the factor on a difference, from 0 to 2.
        F_max: the highest F, from 0 to 2.
        CR_min: the crossover rate at the start, from 0 to 1.
        CR_max: the crossover rate at the end, from 0 to 1.
        q: the share of the population that the guide comes from, from 0 to 1.
        ST: the failures in a row after which a member moves; at least 1.
        guide: "elite" or "tournament".
        mutation: "prbest", "rand/1", "best/1", "current-to-rand/1" or "current-to-best/1".

    >>> method = jaxde.algorithms.get("nmside", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    repair: str = "redraw"
    F_min: float = number(0.2, 0, 2)
    F_max: float = number(0.9, 0, 2)
    CR_min: float = number(0.3, 0, 1)
    CR_max: float = number(0.9, 0, 1)
    q: float = number(0.5, 0, 1)
    ST: int = integer(5)
    guide: str = choice("elite", ["elite", "tournament"])
    mutation: str = choice("prbest", ["prbest", *SWAPPED])

    def init(self, population: Population, ctx: Context) -> State:
        return State(population, jnp.zeros(len(population.x), jnp.int32), population.x[0])

    def phases(self) -> tuple[Phase, ...]:
        return Phase(self.ask, self.tell), Phase(
            self._ask_moves, self._tell_moves, generation=False
        )

    def cycles(self) -> list[dict[int, int]]:
        return [{0: 1, 1: 1}]

    def phase(self, state: State, ctx: Context) -> Array:
        return state.failures.max() >= self.ST

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {"CR": self.CR_min + (self.CR_max - self.CR_min) * ctx.progress**0.25}

    def _guide_ranks(self, n: int, ctx: Context) -> Array:
        k = jnp.clip(nearest(self.q * n), 1, n)
        if self.guide == "elite":
            return ctx.rng.integers(n, k)
        # The best of k distinct members lies beyond rank j with chance C(n-j-1, k) / C(n, k).
        beyond = jnp.cumprod(jnp.maximum(n - k - rows(n), 0) / (n - rows(n)))
        return jnp.searchsorted(-beyond, -ctx.rng.uniform(n), method="scan_unrolled")

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, x, n = ctx.rng, state.population.x, len(state.failures)
        F = rng.uniform(n, self.F_min, self.F_max)
        if self.mutation == "prbest":
            order, half = state.population.fitness.order(), n // 2
            ranks = (
                self._guide_ranks(n, ctx),
                rng.integers(n, half),
                half + rng.integers(n, n - half),
            )
            guide, better, worse = (take(x, take(order, rank)) for rank in ranks)
            mutants = towards(x, guide, better, worse, F)
        else:
            mutants = mutate(self.mutation, rng, state.population, F)
        return Batch(binomial(rng, x, mutants, self.parameters(state, ctx)["CR"]), x)

    def tell(self, state: State, trials: Population, notes: None, ctx: Context) -> State:
        won = trials.fitness <= state.population.fitness
        population = state.population.accept(trials, won)
        return State(population, jnp.where(won, 0, state.failures + 1), population.best().x)

    def _ask_moves(self, state: State, ctx: Context) -> Batch:
        """The next few stagnant members. There are rarely many, so the batch is small."""
        n, stagnant = len(state.failures), state.failures >= self.ST
        room = -(-n // 4)
        count = jnp.cumsum(stagnant, dtype=jnp.int32)
        members = jnp.searchsorted(count, rows(room) + 1, method=search_method(n))
        x = 0.5 * take(state.population.x, jnp.minimum(members, n - 1)) + 0.5 * state.best
        return Batch(x, notes=(stagnant & (count <= room), count), size=count[-1])

    def _tell_moves(self, state: State, moves: Population, notes: tuple, ctx: Context) -> State:
        moved, count = notes
        population = state.population.accept(moves[jnp.where(moved, count - 1, 0)], moved)
        return State(population, jnp.where(moved, 0, state.failures), state.best)

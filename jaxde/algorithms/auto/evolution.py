"""L-SRTDE in batches of one width. It shrinks by its own share of the budget, and may restart."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.arrde import BOLD, ELITE, WIDTH
from jaxde.algorithms.auto.schedule import DE, ENDING
from jaxde.algorithms.auto.search import Search, State, Turn
from jaxde.algorithms.l_srtde import LSRTDE, learned, trials_of
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context, collapsed
from jaxde.numerics.control import when
from jaxde.numerics.rows import rows, select, take
from jaxde.operators.adaptation import Memory, draw_f
from jaxde.operators.fronts import Fronts

_SLOTS = 5
_SHRINK = 0.9  # it shrinks to this share or less, since each time moves all of its rows
_HASTE = 1e-3  # it starts again once its values span this little of its lag behind the best


class Evolution(NamedTuple):
    """It begins with the fields of L-SRTDE's state."""

    population: Population  # the best points so far, sorted
    fronts: Fronts
    memory: Memory
    size: Array
    spent: Array  # of the budget, in this run
    filling: Array  # the first generation of a new run is drawn at random


class EvolutionSearch(Search):
    field, accounts = "evolution", (DE,)

    _fresh: tuple[float, ...] = (1.0,)  # a slot of the memory: CR
    _ahead = 0.7  # of the budget that is left, it plans for this much: shrinking cannot be undone
    _members = 1.0  # and for this share of the first population. Once committed, for all of both

    def start(self, population: Population, ctx: Context) -> Evolution:
        """With these members, which the first generation will sort."""
        zero, n = jnp.zeros((), ctx.space.dtype), jnp.int32(len(population.x))
        fronts = Fronts.of(population, len(self._fresh))
        memory = Memory.filled(_SLOTS, self._fresh, zero.dtype)
        return Evolution(population, fronts, memory, n, zero, jnp.array(False))

    def propose(self, state: State, ctx: Context) -> Batch:
        return LSRTDE().trials(state.evolution, self.plan.width, ctx)

    def blank_notes(self, ctx: Context) -> object:
        n = self.plan.width
        return rows(n), [jnp.full(n, a, ctx.space.dtype) for a in self._fresh]

    def absorb(self, state: State, turn: Turn, ctx: Context) -> State:
        def tell(de: Evolution) -> Evolution:
            """Its trials stay in their rows of the batch. The notes move, which costs less."""
            n, trials = self.plan.width, turn.trials
            own = jnp.clip(rows(len(trials.x)) - turn.offset, 0, n - 1)
            target, made = take(turn.notes[self.field], own)
            # While it fills, the ring's last row is still the worst possible.
            target = jnp.where(de.filling, de.size - 1, target)
            count = jnp.minimum(n, de.size - jnp.where(de.filling, de.fronts.tried, -n))
            fronts = de.fronts.admit(trials, target, made, count, de.size, turn.offset)
            due = fronts.tried >= de.size
            told = de._replace(fronts=fronts, spent=de.spent + turn.cost)
            return when(due, lambda told: self._closed(told, state.committed, ctx), told)

        return state._replace(evolution=when(state.search == DE, tell, state.evolution))

    def _next_size(self, de: Evolution, committed: Array | bool, ctx: Context) -> Array:
        """It falls along a straight line, over the budget that this run can expect."""
        most, end = len(de.population.x), jnp.maximum(ENDING - ctx.progress, 0)
        last = min(most, max(4, self.plan.width // 2))  # fewer would be overwritten in one batch
        first = jnp.where(committed, most, self._members * most)
        left = jnp.where(committed, end, self._ahead * (1 - ctx.progress))
        planned = last + (first - last) * left / (left + de.spent)
        size = jnp.maximum(planned.astype(jnp.int32), last)
        return jnp.where(size > _SHRINK * de.size, de.size, size)

    def _learned(self, memory: Memory, gains: Array, made: list[Array]) -> Array:
        return learned(memory, gains, made)

    def _closed(self, de: Evolution, committed: Array | bool, ctx: Context) -> Evolution:
        size = self._next_size(de, committed, ctx)
        fronts, top, (gains, *made) = de.fronts.close(de.population, de.size, size)
        memory = de.memory.record(self._learned(de.memory, gains, made), fronts.success_rate)
        closed = de._replace(population=top, fronts=fronts, memory=memory, size=size)
        if ctx.tol is None:
            leader, rear = top.fitness[0], top.fitness[size - 1]
            spread, lag = rear.gain(leader), leader.gain(ctx.best.fitness)
            done = (
                jnp.isfinite(rear.value)
                & (rear.feasible == leader.feasible)
                & (spread <= _HASTE * lag)
            )
        else:
            done = collapsed(top, ctx, size)
        worst = top.fitness.only(False)
        blank = self.start(top.replace(fitness=worst), ctx)
        blank = blank._replace(
            fronts=blank.fronts._replace(newest=fronts.newest.replace(fitness=worst))
        )
        return select(done, blank, closed)._replace(filling=done)

    def has_settled(self, state: State) -> Array:
        return state.evolution.filling


class GentleSearch(EvolutionSearch):
    """For short budgets: L-SRTDE's ring, with ARRDE's small elite and its memory of F.

    L-SRTDE's own rule spends most of such a budget before it closes in.
    """

    _fresh, _ahead, _members = (1.0, 0.5), 0.5, 0.5

    def propose(self, state: State, ctx: Context) -> Batch:
        de, n = state.evolution, self.plan.width
        mean, centre = de.memory.recall(ctx.rng, n)
        *members, _, CR = de.fronts.choose(ctx.rng, de.size, mean, ELITE)
        F = draw_f(ctx.rng, n, centre, WIDTH)
        batch = trials_of(de, [*members, F, CR], ctx)
        target, made = batch.notes
        return batch._replace(notes=(target, [*made, F]))

    def _learned(self, memory: Memory, gains: Array, made: list[Array]) -> Array:
        return jnp.where(memory.position == _SLOTS - 1, BOLD, learned(memory, gains, made))

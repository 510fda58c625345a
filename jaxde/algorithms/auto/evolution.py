"""L-SRTDE in batches of one width. It shrinks by its own share of the budget, and may restart."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto.schedule import DE
from jaxde.algorithms.auto.search import Search, State, Turn
from jaxde.algorithms.l_srtde import LSRTDE
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context, collapsed
from jaxde.core.types import Notes
from jaxde.numerics.control import when
from jaxde.numerics.rows import rows, select, take
from jaxde.operators.adaptation import Memory
from jaxde.operators.fronts import Fronts

_METHOD = LSRTDE()
_AHEAD = 0.7  # of the budget that is left, it plans for this much: shrinking cannot be undone
_HASTE = 1e-3  # it starts again once its values span this little of its lag behind the best


class Evolution(NamedTuple):
    """It begins with the fields of L-SRTDE's state."""

    population: Population  # the best points so far, sorted
    fronts: Fronts
    memory: Memory
    size: Array
    spent: Array  # of the budget, in this run
    filling: Array  # the first generation of a new run is drawn at random

    @classmethod
    def start(cls, population: Population, ctx: Context) -> Self:
        """Begin with these members, which the first generation will sort."""
        zero, n = jnp.zeros((), ctx.space.dtype), jnp.int32(len(population.x))
        memory = Memory.filled(_METHOD.H, (1.0,), zero.dtype)
        return cls(population, Fronts.of(population, 1), memory, n, zero, jnp.array(False))

    def ask(self, n: int, ctx: Context) -> Batch:
        """``n`` trials."""
        return _METHOD.trials(self, n, ctx)

    def tell(self, turn: Turn, notes: Notes, ctx: Context) -> Self:
        """Its trials stay in their rows of the batch. The notes move, which costs less."""
        n, trials = len(notes[0]), turn.trials
        target, made = take(notes, jnp.clip(rows(len(trials.x)) - turn.offset, 0, n - 1))
        # While it fills, the ring's last row is still the worst possible.
        target = jnp.where(self.filling, self.size - 1, target)
        count = jnp.minimum(n, self.size - jnp.where(self.filling, self.fronts.tried, -n))
        fronts = self.fronts.admit(trials, target, made, count, self.size, turn.offset)
        due = fronts.tried + jnp.where(self.filling, 0, n // 2) >= self.size
        told = self._replace(fronts=fronts, spent=self.spent + turn.cost)
        return when(due, lambda told: told._closed(n, ctx), told)

    def _closed(self, n: int, ctx: Context) -> Self:
        first = len(self.population.x)
        last = min(first, max(4, n // 2))  # fewer members would be overwritten within one batch
        planned = first + (last - first) * self.spent / (self.spent + _AHEAD * (1 - ctx.progress))
        size = jnp.clip(planned.astype(jnp.int32), last, self.size)
        fronts, top, (gains, *made) = self.fronts.close(self.population, self.size, size)
        closed = _METHOD.learn(self._replace(population=top, fronts=fronts, size=size), gains, made)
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


class EvolutionSearch(Search):
    field, accounts = "evolution", (DE,)

    def start(self, population: Population, ctx: Context) -> Evolution:
        return Evolution.start(population, ctx)

    def propose(self, state: State, ctx: Context) -> Batch:
        return state.evolution.ask(self.plan.width, ctx)

    def blank_notes(self, ctx: Context) -> object:
        return rows(self.plan.width), [jnp.zeros(self.plan.width, ctx.space.dtype)]

    def absorb(self, state: State, turn: Turn, ctx: Context) -> State:
        def tell(de: Evolution) -> Evolution:
            return de.tell(turn, turn.notes[self.field], ctx)

        return state._replace(evolution=when(state.search == DE, tell, state.evolution))

    def has_settled(self, state: State) -> Array:
        return state.evolution.filling

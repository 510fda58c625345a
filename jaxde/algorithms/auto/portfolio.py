"""``auto``'s searches in one batch a step. It goes to the one that is furthest behind its share."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde.algorithms.auto.axes import AxesSearch
from jaxde.algorithms.auto.classic import ClassicSearch
from jaxde.algorithms.auto.descents import DescentSearch
from jaxde.algorithms.auto.evolution import EvolutionSearch
from jaxde.algorithms.auto.regimes import StrategySearch
from jaxde.algorithms.auto.schedule import (
    ACCOUNTS,
    CLASSIC,
    DESCENT,
    RIVALS,
    SMALL,
    USUAL_WIDTH,
    Claims,
    Shares,
)
from jaxde.algorithms.auto.search import Search, State, Turn
from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, centres
from jaxde.local.searches import Local
from jaxde.numerics.control import barrier, either
from jaxde.numerics.rows import led_by, rows, select, window
from jaxde.operators.magnitude import sample_by_magnitude

SEARCHES: tuple[type[Search], ...]
SEARCHES = DescentSearch, StrategySearch, EvolutionSearch, AxesSearch, ClassicSearch


class Portfolio(Algorithm):
    """``Auto``, with its sizes filled in."""

    name = "auto"
    uses_gradient = True
    _kinds: ClassVar[tuple[type[Search], ...]] = SEARCHES

    repair: str = "redraw"
    shares: Shares = None  # type: ignore[assignment]
    batches: float = 1.0  # in a generation of the large strategy
    width: int = 0  # the rows of every search but the descents
    local: Local = None  # type: ignore[assignment]
    searches: tuple[int, ...] = ()  # the accounts that the job allows
    noisy: bool = False

    @property
    def _searches(self) -> list[Search]:
        return [kind(self) for kind in self._kinds if kind.accounts[0] in self.searches]

    @property
    def extra_rows(self) -> int:
        """The descents' rows in the others' batches."""
        alone = self.local.differences or self.local.residuals or DESCENT not in self.searches
        return 0 if alone else self.local.rows

    @property
    def solo(self) -> bool:
        """Whether a descent may take a step by itself, which would leave a wide batch empty."""
        return not self.extra_rows or self.width <= USUAL_WIDTH

    def descent_share(self, state: State) -> ArrayLike:
        """Of the budget, up to which descents join the others' batches."""
        return self.shares.descent

    def sample(self, ctx: Context) -> Array:
        assert self.population is not None
        return sample_by_magnitude(ctx.rng, ctx.space, self.population)

    def init(self, population: Population, ctx: Context) -> State:
        zeros, worst = jnp.zeros(len(ACCOUNTS), ctx.space.dtype), population.fitness[0].only(False)
        opening = jnp.asarray(self.shares.descent > 0) & (DESCENT in self.searches and self.solo)
        own = dict.fromkeys(kind.field for kind in self._kinds)
        own |= {search.field: search.start(population, ctx) for search in self._searches}
        return State(
            **own,
            search=jnp.int32(jnp.where(opening, DESCENT, CLASSIC)),
            regime=jnp.int32(SMALL),
            sloped=opening,
            opening=opening,
            settled=jnp.array(False),
            spent=zeros,
            runs=zeros,
            records=jax.tree.map(lambda a: a + zeros, worst),
            polished=worst,
            clock=ctx.progress,
        )

    def phases(self) -> tuple[Phase, ...]:
        gradients = self.local.gradients * (DESCENT in self.searches)
        return (Phase(self.ask, self.tell, gradient=gradients),)

    def _ask_population(self, state: State, ctx: Context) -> tuple[Array, dict[str, Any]]:
        """The batch of the search whose turn it is; random points if that has settled."""
        searches = [search for search in self._searches if DESCENT not in search.accounts]
        blank = {search.field: search.blank_notes(ctx) for search in searches}

        def fresh() -> tuple[Array, dict[str, Any]]:
            return sample_by_magnitude(ctx.rng, ctx.space, self.width), blank

        def proposed(search: Search) -> tuple[Array, dict[str, Any]]:
            batch = search.propose(state, ctx)
            return batch.x, blank | {search.field: batch.notes}

        which = jnp.int32(0)
        for branch, search in enumerate(searches, 1):
            due = functools.reduce(jnp.bitwise_or, [state.search == a for a in search.accounts])
            settled = search.has_settled(state)
            which = jnp.where(due if settled is None else due & ~settled, branch, which)
        branches: list[Callable[[], Any]] = [functools.partial(proposed, s) for s in searches]
        return either(which, [fresh, *branches], blank)

    def _offset(self, state: State) -> Array | int:
        """Where the rows of the search whose turn it is begin."""
        return state.sloped * np.int32(self.extra_rows) if self.extra_rows else 0

    def ask(self, state: State, ctx: Context) -> Batch:
        x, notes = self._ask_population(state, ctx)
        x = lax.stop_gradient(x)  # a derivative through these searches' own steps would be NaN
        if state.descents is None:
            return Batch(x, notes=notes)
        own = DescentSearch(self).propose(state, ctx)
        x = led_by(barrier(lax.stop_gradient(own.x)), x, self.extra_rows, state.sloped)
        assert own.size is not None
        size = jnp.where(state.search == DESCENT, own.size, self.width + self._offset(state))
        return Batch(x, notes=notes, size=size, sloped=state.sloped)

    def tell(self, state: State, trials: Population, notes: dict[str, Any], ctx: Context) -> State:
        before, leader = ctx.best, trials.fitness.argbest()
        best = trials[leader]
        ctx = ctx._replace(best=barrier(select(best.fitness < before.fitness, best, before)))
        offset = self._offset(state)
        own, cost = window(trials.fitness, offset, self.width), ctx.progress - state.clock
        turn = Turn(trials, offset, own, notes, cost, before.fitness, leader)
        state = self._charged(state, turn)._replace(clock=ctx.progress)
        for search in self._searches:
            state = search.absorb(state, turn, ctx)
        settled = state.settled | (state.evolution or state.classic).filling
        return self._scheduled(state._replace(settled=settled), ctx)

    def _charged(self, state: State, turn: Turn) -> State:
        """With the batch entered in the accounts. A descent's row costs twice, for its gradient."""
        mine, top = state.search == ACCOUNTS, turn.fitness[turn.fitness.argbest()][None]
        joined = jnp.asarray(2 * turn.offset, turn.cost.dtype)
        theirs = turn.cost * joined / (self.width + 2 * self.extra_rows)
        spent = state.spent + jnp.where(mine, turn.cost - theirs, 0)
        return state._replace(
            spent=spent + jnp.where(ACCOUNTS == DESCENT, theirs, 0),
            records=select(mine & (top < state.records), top, state.records),
        )

    def _weights(self, state: State, ctx: Context) -> Array:
        leading = (state.records.only(RIVALS).argbest() == ACCOUNTS) & RIVALS
        for search in self._searches:
            leading |= search.leads(state, ctx)
        facts = bool(self.local.residuals), ctx.space.integers is not None, ctx.tol is not None
        return self.shares.weights(self.searches, leading, ctx.space.dim, *facts)

    def _scheduled(self, state: State, ctx: Context) -> State:
        weights = barrier(self._weights(state, ctx))
        claims = Claims(state.spent, weights, np.zeros(len(ACCOUNTS), bool))
        for search in self._searches:
            state, claims = search.prepared(state, claims, ctx)
        state = state._replace(search=claims.furthest_behind())
        return state if state.descents is None else DescentSearch(self).scheduled(state, ctx)

    def converged(self, state: State, ctx: Context) -> Array:
        if state.descents is None:
            return state.settled
        return state.settled & ~DescentSearch(self).is_unfinished(state, ctx)

    def members(self, state: State) -> Any:
        return (
            state.evolution.population.x
            if state.evolution
            else state.classic.members.x[..., : self.population, :]
        )

    def extended(self, state: State, share: float) -> State:
        evolution = state.evolution and state.evolution._replace(
            spent=share * state.evolution.spent
        )
        return state._replace(
            evolution=evolution, spent=share * state.spent, clock=share * state.clock
        )

    def estimates(self, state: State, ctx: Context) -> Array:
        found = centres(state.evolution.population if state.evolution else state.classic.members)
        if state.strategy is None:
            return found
        return select(
            state.strategy.going & (rows(3) == 0), state.strategy.centre(ctx.space)[None], found
        )

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {"search": state.search, "restarts": state.runs.sum()}

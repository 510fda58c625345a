"""Local descents as a search.

With JAX's gradient a descent needs one row a step, so it takes the leading rows of the others'
batches. One that needs differences or constraints takes whole batches.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto.schedule import ACCOUNTS, CLASSIC, DESCENT, ENDING, Claims
from jaxde.algorithms.auto.search import Search, State, Turn
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context
from jaxde.numerics.control import if_needed, when
from jaxde.numerics.rows import rows, select
from jaxde.operators.magnitude import natural_scale, sample_by_magnitude

_HOP, _HOPS = 0.5, 0.25  # the longest hop, and their share. Hops find the next basin of a funnel
_OPENING = 0.65  # of the budget, for which the first descent may have the batches to itself
_VALLEY = 10  # lines for each variable. A descent in an ordinary basin needs fewer
# A descent gives up once a line gains less than this share of its lag behind the best point.
_HASTE, _COSTLY_HASTE = 0.001, 0.03


def _starts(lanes: int, unpolished: Array, ctx: Context) -> Array:
    """A hop from the best point, or a random one; first the best itself, if it is unpolished."""
    rng, best, space = ctx.rng, ctx.best.x[None], ctx.space
    reach = _HOP * jnp.exp(-math.log(10) * rng.uniform((lanes, 1))) * natural_scale(best, space)
    hops = best + reach * rng.uniform((lanes, space.dim), -1, 1)
    x = select(rng.bernoulli(lanes, _HOPS), hops, sample_by_magnitude(rng, space, lanes))
    return select((rows(lanes) == 0) & unpolished, best, x)


class DescentSearch(Search):
    field, accounts = "descents", (DESCENT,)

    def start(self, population: Population, ctx: Context) -> object:
        return self.plan.local.blank(population[0])

    def propose(self, state: State, ctx: Context) -> Batch:
        """As many rows as the descents need."""
        local, unpolished = self.plan.local, ctx.best.fitness < state.polished
        begin = if_needed(
            lambda: state.sloped & ~state.descents.going.all(),
            lambda _: _starts(local.lanes, unpolished, ctx),
            state.descents.point.x,
        )
        return local.ask(state.descents, begin, ctx)

    def absorb(self, state: State, turn: Turn, ctx: Context) -> State:
        local, due, cheap = self.plan.local, state.sloped, bool(self.plan.extra_rows)
        haste = _HASTE if cheap else _COSTLY_HASTE
        descents = when(due, lambda s: local.tell(s, turn.trials, ctx, haste), state.descents)
        polished = select(due & ~state.descents.going[0], turn.before, state.polished)
        if not cheap:  # a cheap descent is worth repeating, with a fresh memory
            led = due & (turn.leader < local.rows) & (ctx.best.fitness < turn.before)
            polished = select(led, ctx.best.fitness, polished)
        ended = due & ~descents.going
        findings, going = state.findings, ~ended[0] & (ctx.progress < _OPENING)
        if findings is not None:
            watched, going = findings.watched(descents.gradient[0], going, ctx)
            findings = select(state.opening, watched, findings)
        return state._replace(
            descents=descents,
            findings=findings,
            polished=polished,
            opening=state.opening & going,
            runs=state.runs + jnp.where(ACCOUNTS == DESCENT, ended.sum(dtype=state.runs.dtype), 0),
        )

    def prepared(self, state: State, claims: Claims, ctx: Context) -> tuple[State, Claims]:
        sharing = (ACCOUNTS == DESCENT) & (self.plan.extra_rows > 0)
        return state, claims._replace(waiting=claims.waiting | sharing)

    def scheduled(self, state: State, ctx: Context) -> State:
        """Take the next batch if a descent cannot wait, and join it if they are behind."""
        plan, ending = self.plan, ctx.progress > ENDING
        if ctx.tol is not None:
            ending |= state.settled
        urgent = ending & self.is_unfinished(state, ctx)
        alone = self._is_crawling(state, ctx) & plan.solo if plan.extra_rows else urgent
        search = jnp.where(state.opening | alone, DESCENT, state.search)
        room = ctx.remaining >= 2 * plan.local.gradients
        search = jnp.where((search == DESCENT) & ~room, CLASSIC, search)
        due = search == DESCENT
        if plan.extra_rows:
            due |= room & (
                urgent | (state.spent[DESCENT] < plan.descent_share(state) * ctx.progress)
            )
        return state._replace(search=search, sloped=due)

    def _is_crawling(self, state: State, ctx: Context) -> Array:
        """Whether a descent is in so long a valley that it needs more than its share."""
        long = state.descents.going & (state.descents.lines > _VALLEY * (ctx.space.dim + 2))
        return long[0] & (state.spent[DESCENT] < _OPENING)

    def is_unfinished(self, state: State, ctx: Context) -> Array:
        """Whether the best point waits for a descent, or one is under way from it."""
        best, descents = ctx.best.fitness, state.descents
        under_way = descents.going[0] & (descents.point.fitness[0] <= best)
        return (self.plan.shares.descent > 0) & ((best < state.polished) | under_way)

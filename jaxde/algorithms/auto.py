"""The default algorithm: four searches that take turns."""

import functools
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms import l_shade
from jaxde.algorithms.blended import Blended
from jaxde.core.fitness import Fitness, Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, Task, collapsed, number, whole
from jaxde.core.struct import select
from jaxde.operators.evolution_strategy import Strategy
from jaxde.operators.lbfgs import Descent, forward_differences
from jaxde.operators.magnitude import natural_scale, sample_by_magnitude

DESCENT, SMALL, DE, LARGE = range(4)  # also the order of their first turns
_MOST_DIM = 200  # for the strategies and for differences, whose work grows with the square of it
_FIRST_STEP, _STEP = 0.17, 0.09  # with which a strategy starts, as a share of the box
_LAST_SIZE = 0.2  # DE ends a turn with about this share of its members


class State(NamedTuple):
    de: l_shade.State
    strategy: Any  # a Strategy, and
    descent: Any  # a Descent; None where `prepare` ruled them out
    search: Array  # whose turn it is, or was last
    fresh: Array  # the next batch begins a turn
    began: Array  # the progress at the start of this turn
    spent: Array  # progress, by search
    turns: Array  # completed, by search
    polished: Fitness  # the best at the end of the last descent
    slack: Array  # the violation that counts as none at the start of this turn
    settled: Array  # DE has met `tol`


class Auto(Algorithm):
    """A portfolio, in which each search runs until it has converged, and then starts afresh.

    - L-BFGS: from each new best point, near it, and from random ones. Without a gradient it
      takes differences, unless there are constraints.
    - A small evolution strategy, for narrow and rotated valleys.
    - DE, for separable, discrete and constrained problems.
    - A large evolution strategy, which sees through local minima to the trend beneath.

    The next turn goes to the search that is furthest behind its share of the budget. A share of 0
    turns a search off. The sizes are chosen from the budget and the dimension if left at 0.
    """

    uses_gradient = True

    descent_share: float = number(0.15, 0, 1)
    small_share: float = number(0.15, 0, 1)
    de_share: float = number(0.2, 0.001, 1)
    large_share: float = number(0.5, 0, 1)
    classic: float = number(0.5, 0, 1)  # the share of DE's trials that are DE/rand/1/exp
    small_size: int = whole(0, least=0)
    large_size: int = whole(0, least=0)
    searches: tuple[int, ...] = (DE,)  # those that `prepare` finds possible
    differences: bool = False  # `prepare` found no gradient

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.searches, tuple) or not set(self.searches) <= set(range(4)):
            raise ValueError(f"searches is chosen from the job: leave out {self.searches!r}")

    def _evals(self, task: Task) -> int:
        return task.max_evals or 5 * task.dim * (task.max_generations or 1)

    def default_population(self, task: Task) -> int:
        return max(8, min(self._evals(task) // 10, int(0.2 * math.sqrt(self._evals(task))), 300))

    def prepare(self, task: Task) -> Self:
        small = max(4, self.small_size or 4 + int(3 * math.log(task.dim)))
        large = max(4, self.large_size or min(self._evals(task) // (70 * task.dim), 400))
        modest = task.dim <= _MOST_DIM
        differences = modest and not (task.differentiable or task.constrained)
        possible = [task.differentiable or differences, modest, True, modest and large >= 3 * small]
        searches = tuple(search for search in range(4) if possible[search])
        sized = super().prepare(task).replace(small_size=small, large_size=large)
        return sized.replace(searches=searches, differences=differences)

    @property
    def _de(self) -> Blended:
        return Blended(population=self.population, classic=self.classic)

    def _shares(self, ctx: Context) -> Array:
        shares = [self.descent_share, self.small_share, self.de_share, self.large_share]
        if ctx.best.fitness.violation is not None:
            # Random starts are of no use to a descent that cannot leave the infeasible region.
            shares[DESCENT] = 0 * self.descent_share
            shares[DE] = self.de_share + 2 * self.descent_share
        shares = [share * (search in self.searches) for search, share in enumerate(shares)]
        return jnp.stack(shares) / sum(shares)

    def sample(self, ctx: Context) -> Array:
        assert self.population is not None
        return sample_by_magnitude(ctx.rng, ctx.space, self.population)

    def init(self, population: Population, ctx: Context) -> State:
        space, first, zeros = ctx.space, population[0], jnp.zeros(4, ctx.space.dtype)
        strategy = Strategy.start(first.x, space.width, first.fitness, space)
        return State(
            de=self._de.init(population, ctx),
            strategy=strategy if SMALL in self.searches else None,
            descent=Descent.start(first, space.width, space) if DESCENT in self.searches else None,
            search=jnp.int32(DE),
            fresh=jnp.array(True),
            began=ctx.progress,
            spent=zeros,
            turns=jnp.zeros(4, jnp.int32),
            polished=first.fitness.only(False),
            slack=zeros[0],
            settled=jnp.array(False),
        )

    def phases(self) -> tuple[Phase, ...]:
        small, large = (
            Phase(
                functools.partial(self._ask_strategy, search),
                functools.partial(self._tell_strategy, search),
            )
            for search in (SMALL, LARGE)
        )
        descent = Phase(self._ask_descent, self._tell_descent, gradient=not self.differences)
        return tuple((descent, small, Phase(self.ask, self.tell), large)[s] for s in self.searches)

    def phase(self, state: State, ctx: Context) -> Array:
        # A turn that the budget would cut short is wasted.
        fits = 0.7 * state.spent <= state.turns * (1 - ctx.progress)
        shares = self._shares(ctx) * jnp.where(fits, 1, 1e-3)
        if DESCENT in self.searches:
            shares *= (jnp.arange(4) != DESCENT) | ~state.descent.blind
        behind = jnp.argmin(jnp.where(shares > 0, state.spent / shares, jnp.inf))
        search = jnp.where(
            state.fresh, jnp.where(self._unpolished(state, ctx), DESCENT, behind), state.search
        )
        search = jnp.where((search == DESCENT) & (ctx.remaining < 2), DE, search)
        return jnp.sum(jnp.array(self.searches) < search)

    def _unpolished(self, state: State, ctx: Context) -> Array:
        if DESCENT not in self.searches:
            return jnp.array(False)
        return (ctx.best.fitness < state.polished) & ~state.descent.blind & (self.descent_share > 0)

    def _turned(self, state: State, search: int, done: Array, ctx: Context) -> State:
        """Book a batch, which may have ended the turn."""
        ended = (jnp.arange(4) == search) & done
        return state._replace(
            search=jnp.int32(search),
            fresh=done,
            began=jnp.where(done, ctx.progress, state.began),
            spent=state.spent + ended * (ctx.progress - state.began),
            turns=state.turns + ended,
        )

    def _relaxed(self, state: State, fitness: Fitness, time: Array) -> tuple[State, Array]:
        """How much violation to overlook: at first a typical one, and none once ``time`` is 1.

        Without it a search could not move along an equality (Takahama and Sakai's ε level).
        """
        if fitness.violation is not None:
            finite = jnp.where(jnp.isfinite(fitness.violation), fitness.violation, 0)
            typical = jnp.sort(finite)[len(finite) // 5]
            state = state._replace(slack=jnp.where(state.fresh, typical, state.slack))
        return state, state.slack * jnp.maximum(1 - time, 0) ** 8

    # L-BFGS

    def _ask_descent(self, state: State, ctx: Context) -> Batch:
        rng, space, best = ctx.rng, ctx.space, ctx.best
        hop = natural_scale(best.x, space) * 0.3 * 10 ** -rng.uniform() * rng.normal(space.dim)
        near = jnp.clip(best.x + hop, space.lower, space.upper)
        x = jnp.where(rng.bernoulli((), 0.25), near, sample_by_magnitude(rng, space, 1)[0])
        x = jnp.where(self._unpolished(state, ctx), best.x, x)
        fresh = Descent.start(best.replace(x=x), natural_scale(x, space), space)
        descent = select(state.fresh, fresh, state.descent)
        batch = descent.ask_with_neighbours(ctx) if self.differences else descent.ask(ctx)
        return batch._replace(notes=descent)

    def _tell_descent(
        self, state: State, trials: Population, descent: Descent, ctx: Context
    ) -> State:
        if self.differences:
            ctx = ctx._replace(gradient=forward_differences(trials))
        descent = descent.tell(trials, ctx, haste=0.1 * self.differences)
        # Only where it began at the best point does a NaN gradient speak for the whole function.
        descent = descent._replace(blind=descent.blind & self._unpolished(state, ctx))
        done = descent.done | (ctx.progress - state.began > 0.65)
        top = trials.best().fitness
        best = select(top < ctx.best.fitness, top, ctx.best.fitness)
        state = state._replace(descent=descent, polished=select(done, best, state.polished))
        return self._turned(state, DESCENT, done, ctx)

    # The evolution strategies

    def _ask_strategy(self, search: int, state: State, ctx: Context) -> Batch:
        rng, space, first = ctx.rng, ctx.space, state.turns[search] == 0
        x = sample_by_magnitude(rng, space, 1)[0]
        step: Any = _STEP
        if search == SMALL:
            x = jnp.where(first | rng.bernoulli((), 0.4), ctx.best.x, x)
            step = jnp.where(first, _FIRST_STEP, step * 50 ** -rng.uniform())
        else:
            x = 0.25 * x + 0.75 * ctx.best.x
        fresh = Strategy.start(x, step * natural_scale(x, space), ctx.best.fitness, space)
        strategy = select(state.fresh, fresh, state.strategy)
        batch = strategy.ask(self.small_size if search == SMALL else self.large_size, ctx)
        return batch._replace(notes=(strategy, batch.notes))

    def _tell_strategy(
        self, search: int, state: State, trials: Population, notes: Any, ctx: Context
    ) -> State:
        strategy, deviates = notes
        time = strategy.age / (100 + 300 * ctx.space.dim / len(trials.x))
        state, slack = self._relaxed(state, trials.fitness, time)
        # Most turns give up early, to make many. Every fourth has the patience for a long valley.
        haste = jnp.where((search == SMALL) & (state.turns[search] % 4 == 0), 1e-6, 0.02)
        strategy = strategy.tell(trials.fitness.relaxed(slack), deviates, haste, ctx)
        strategy = strategy._replace(
            idle=jnp.where(slack > 0, 0, strategy.idle), record=strategy.record.only(slack == 0)
        )
        return self._turned(state._replace(strategy=strategy), search, strategy.done, ctx)

    # DE

    def _restarts(self, state: State) -> Array:
        return state.fresh & (state.turns[DE] > 0)

    def _time(self, state: State, ctx: Context) -> Array:
        """How far DE is through this turn. Later turns are twice as long as the first."""
        length = jnp.minimum(self._shares(ctx)[DE] * jnp.where(state.turns[DE] > 0, 2, 1), 0.5)
        return (ctx.progress - state.began) / jnp.clip(1 - state.began, 1e-6, length)

    def ask(self, state: State, ctx: Context) -> Batch:
        batch, anew = self._de.ask(state.de, ctx), self._restarts(state)
        x = select(anew, self.sample(ctx), batch.x)
        return batch._replace(x=x, size=jnp.where(anew, len(x), state.de.size))

    def tell(self, state: State, trials: Population, notes: Any, ctx: Context) -> State:
        time, de = self._time(state, ctx), state.de
        # A new population wins every duel against a blank one.
        blank = self._de.blank(trials.replace(fitness=trials.fitness.only(False)), ctx)
        de = select(self._restarts(state), blank, de)
        state, slack = self._relaxed(state, trials.fitness, time / 0.6)

        def relax(population: Population, by: Array) -> Population:
            return population.replace(fitness=population.fitness.relaxed(by))

        inner = ctx._replace(progress=(1 - _LAST_SIZE) * jnp.minimum(time, 1))
        de = self._de.tell(
            de._replace(population=relax(de.population, slack)), relax(trials, slack), notes, inner
        )
        de = de._replace(population=relax(de.population, -slack))
        # With `tol`, only convergence ends the turn. Without, only an exact one ends it early.
        exact = ctx.tol is None
        done = collapsed(de.population, ctx._replace(tol=0 * time) if exact else ctx, de.size)
        done = (done & (slack == 0)) | (exact & (time >= 1))
        return self._turned(state._replace(de=de, settled=state.settled | done), DE, done, ctx)

    def converged(self, state: State, ctx: Context) -> Array:
        return state.settled & state.fresh & ~self._unpolished(state, ctx)

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {"search": state.search, "restarts": state.turns.sum()}

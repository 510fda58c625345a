"""Any algorithm, followed by L-BFGS from its best point."""

import functools
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, Task
from jaxde.core.struct import select
from jaxde.operators.lbfgs import Descent
from jaxde.operators.magnitude import natural_scale


class State(NamedTuple):
    search: Any
    descent: Descent


class Polished(Algorithm):
    """What ``polish=True`` wraps an algorithm in.

    The polish begins when the last ``share`` of the budget does, or when ``tol`` is met. What it
    leaves of the budget goes back to the algorithm.
    """

    uses_gradient = True

    inner: Algorithm = None  # type: ignore[assignment]
    share: float = 0.1

    def min_population(self) -> int:
        return self.inner.min_population()

    @classmethod
    def around(cls, inner: Algorithm, task: Task) -> Self:
        """Wrap an algorithm that has been prepared."""
        share = min(0.1, (2000 + 200 * task.dim) / (task.max_evals or 1))
        return cls(population=inner.population, repair=inner.repair, inner=inner, share=share)

    def _early(self, ctx: Context) -> Context:
        """The algorithm's schedules end where the polish begins."""
        return ctx._replace(progress=jnp.minimum(ctx.progress / (1 - self.share), 1))

    def sample(self, ctx: Context) -> Array:
        return self.inner.sample(ctx)

    def init(self, population: Population, ctx: Context) -> State:
        descent = Descent.start(population[0], ctx.space.width, ctx.space)
        return State(self.inner.init(population, self._early(ctx)), descent)

    def _ask(self, phase: Phase, state: State, ctx: Context) -> Batch:
        assert phase.ask is not None
        return phase.ask(state.search, self._early(ctx))

    def _tell(self, phase: Phase, state: State, trials: Any, notes: Any, ctx: Context) -> State:
        return state._replace(search=phase.tell(state.search, trials, notes, self._early(ctx)))

    def _descent(self, state: State, ctx: Context) -> Descent:
        fresh = Descent.start(ctx.best, natural_scale(ctx.best.x, ctx.space), ctx.space)
        return select(state.descent.tries < 0, fresh, state.descent)

    def ask(self, state: State, ctx: Context) -> Batch:
        return self._descent(state, ctx).ask(ctx)

    def tell(self, state: State, trials: Population, notes: None, ctx: Context) -> State:
        return state._replace(descent=self._descent(state, ctx).tell(trials, ctx))

    def phases(self) -> tuple[Phase, ...]:
        inner = (
            phase._replace(
                ask=phase.ask and functools.partial(self._ask, phase),
                tell=functools.partial(self._tell, phase),
            )
            for phase in self.inner.phases()
        )
        return Phase(self.ask, self.tell, generation=False, gradient=True), *inner

    def cycles(self) -> list[dict[int, int]]:
        inner = [{1 + phase: n for phase, n in cycle.items()} for cycle in self.inner.cycles()]
        return [*inner, {0: 1}]

    def phase(self, state: State, ctx: Context) -> Array:
        due = ctx.progress >= 1 - self.share
        if ctx.tol is not None:
            due |= self.inner.converged(state.search, ctx)
        polishing = due & ~state.descent.done & (ctx.remaining >= 2)
        return jnp.where(polishing, 0, 1 + self.inner.phase(state.search, self._early(ctx)))

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return self.inner.parameters(state.search, self._early(ctx))

    def converged(self, state: State, ctx: Context) -> Array:
        return state.descent.done & self.inner.converged(state.search, ctx)

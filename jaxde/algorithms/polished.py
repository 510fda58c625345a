"""Any algorithm, followed by a local search from its best point."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.wrapper import Wrapper
from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, Task
from jaxde.core.types import AlgorithmState
from jaxde.local.searches import Local


class State(NamedTuple):
    search: Any
    descent: Any
    done: Array


class Polished(Wrapper):
    """What ``polish=True`` wraps an algorithm in.

    The polish begins when the last ``share`` of the budget does, or when ``tol`` is met. What it
    leaves of the budget goes back to the algorithm.
    """

    uses_gradient = True

    share: float = 0.1
    local: Local = None  # type: ignore[assignment]

    @classmethod
    def around(cls, inner: Algorithm, task: Task) -> Self:
        """Wrap an algorithm that has been prepared."""
        local = Local.of(task)
        wanted = (1000 + 100 * task.dim) * (local.rows + local.gradients)
        share = min(0.1, wanted / (task.max_evals or 1))
        return cls(inner.population, inner.repair, inner, share, local)

    def within(self, state: AlgorithmState, ctx: Context) -> Context:
        """The algorithm's schedules end where the polish begins."""
        return ctx._replace(progress=jnp.minimum(ctx.progress / (1 - self.share), 1))

    def init(self, population: Population, ctx: Context) -> State:
        search = self.inner.init(population, self.within(None, ctx))
        return State(search, self.local.blank(population[0]), jnp.array(False))

    def ask(self, state: State, ctx: Context) -> Batch:
        return self.local.ask(state.descent, ctx.best.x[None], ctx)

    def tell(self, state: State, trials: Population, notes: None, ctx: Context) -> State:
        descent = self.local.tell(state.descent, trials, ctx)
        return State(state.search, descent, ~descent.going[0])

    def own_phase(self) -> Phase:
        return Phase(self.ask, self.tell, generation=False, gradient=self.local.gradients)

    def is_due(self, state: State, ctx: Context) -> Array:
        due = ctx.progress >= 1 - self.share
        if ctx.tol is not None:
            due |= self.inner.converged(state.search, ctx)
        return due & ~state.done & (ctx.remaining >= 2)

    def extended(self, state: State, share: float) -> State:
        return state._replace(
            search=self.inner.extended(state.search, share), done=state.done & False
        )

    def converged(self, state: State, ctx: Context) -> Array:
        return state.done & self.inner.converged(state.search, ctx)

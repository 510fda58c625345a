"""What ``polish=True`` and ``noisy=True`` share: an algorithm inside, and one more phase."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde.core.protocol import Algorithm, Batch, Context, Phase
from jaxde.core.types import AlgorithmState, Notes


class Wrapper(Algorithm):
    """Base class. The state keeps the inner algorithm's own under ``search``."""

    inner: Algorithm = None  # type: ignore[assignment]

    def within(self, state: AlgorithmState, ctx: Context) -> Context:
        """What the inner algorithm sees."""
        raise NotImplementedError

    def own_phase(self) -> Phase:
        """The phase that is added."""
        raise NotImplementedError

    def is_due(self, state: AlgorithmState, ctx: Context) -> Array:
        """Whether that comes next."""
        raise NotImplementedError

    def limited(self, state: AlgorithmState, batch: Batch, ctx: Context) -> Batch:
        """The inner algorithm's batch, as it is evaluated."""
        return batch

    def told(
        self, state: AlgorithmState, search: AlgorithmState, trials: Any, ctx: Context
    ) -> AlgorithmState:
        """The state after the inner algorithm has moved on to ``search``."""
        return state._replace(search=search)

    def min_population(self) -> int:
        return self.inner.min_population()

    def sample(self, ctx: Context) -> Array:
        return self.inner.sample(ctx)

    def _wrapped(self, phase: Phase) -> Phase:
        def ask(state: AlgorithmState, ctx: Context) -> Batch:
            assert phase.ask is not None
            return self.limited(state, phase.ask(state.search, self.within(state, ctx)), ctx)

        def tell(state: AlgorithmState, trials: Any, notes: Notes, ctx: Context) -> AlgorithmState:
            search = phase.tell(state.search, trials, notes, self.within(state, ctx))
            return self.told(state, search, trials, ctx)

        return phase._replace(ask=phase.ask and ask, tell=tell)

    def phases(self) -> tuple[Phase, ...]:
        return self.own_phase(), *map(self._wrapped, self.inner.phases())

    def cycles(self) -> list[dict[int, int]]:
        inner = [{1 + phase: n for phase, n in cycle.items()} for cycle in self.inner.cycles()]
        return [*inner, {0: 1}]

    def phase(self, state: AlgorithmState, ctx: Context) -> Array:
        inner = jnp.int32(self.inner.phase(state.search, self.within(state, ctx)))
        return jnp.where(self.is_due(state, ctx), 0, 1 + inner)

    def members(self, state: AlgorithmState) -> Any:
        return self.inner.members(state.search)

    def parameters(self, state: AlgorithmState, ctx: Context) -> dict[str, Array]:
        return self.inner.parameters(state.search, self.within(state, ctx))

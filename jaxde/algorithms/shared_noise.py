"""Noise that is the same for all points of a batch, such as that of a minibatch.

Values can then be compared within a batch, and only there.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.noisy import Noisy, State
from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, Task, population_in
from jaxde.core.types import AlgorithmState, Notes
from jaxde.numerics.rows import put_leading


def _with_members(state: AlgorithmState, members: Population) -> Any:
    return members if isinstance(state, Population) else state._replace(population=members)


class WithParents(Algorithm):
    """A DE whose every trial is evaluated beside its parent."""

    inner: Algorithm = None  # type: ignore[assignment]

    def _refusal(self) -> ValueError:
        return ValueError(
            f'{self.inner.name} compares values from different batches, which noisy="shared" '
            'makes unfair: use noisy=True, the default algorithm, or one such as "jde" or "pgpe"'
        )

    def _paired(self, phase: Phase) -> Phase:
        if phase.ask is None or not phase.generation or self.inner._keeps_old_values:
            raise self._refusal()

        def ask(state: AlgorithmState, ctx: Context) -> Batch:
            assert phase.ask is not None
            if (members := population_in(state)) is None or not isinstance(
                state, Population | tuple
            ):
                raise self._refusal()
            batch = phase.ask(state, ctx._replace(best=members.best()))
            own = members.x[: len(batch.x)]
            if len(own) < len(batch.x) or (len(own) < len(members.x) and batch.size is None):
                raise self._refusal()

            def beside(trials: Array) -> Array:  # in turn, so that the leading rows still count
                pairs = jnp.stack([own, jnp.broadcast_to(trials, own.shape)], axis=1)
                return pairs.reshape(-1, ctx.space.dim)

            parents = None if batch.parents is None else beside(batch.parents)
            size = None if batch.size is None else 2 * batch.size
            return Batch(beside(batch.x), parents, batch.notes, size)

        def tell(
            state: AlgorithmState, both: Population, notes: Notes, ctx: Context
        ) -> AlgorithmState:
            again, trials = (jax.tree.map(lambda a, i=i: a[i::2], both) for i in (0, 1))
            members = jax.tree.map(put_leading, population_in(state), again)
            state, ctx = _with_members(state, members), ctx._replace(best=members.best())
            return phase.tell(state, trials, notes, ctx)

        return phase._replace(ask=ask, tell=tell)

    def phases(self) -> tuple[Phase, ...]:
        return tuple(map(self._paired, self.inner.phases()))

    def min_population(self) -> int:
        return self.inner.min_population()

    def sample(self, ctx: Context) -> Array:
        return self.inner.sample(ctx)

    def init(self, population: Population, ctx: Context) -> AlgorithmState:
        return self.inner.init(population, ctx)

    def cycles(self) -> list[dict[int, int]]:
        return self.inner.cycles()

    def phase(self, state: AlgorithmState, ctx: Context) -> Array | int:
        return self.inner.phase(state, ctx)

    def parameters(self, state: AlgorithmState, ctx: Context) -> dict[str, Array]:
        return self.inner.parameters(state, ctx)

    def converged(self, state: AlgorithmState, ctx: Context) -> Array:
        return self.inner.converged(state, ctx)


class SharedNoise(Noisy):
    """What ``noisy="shared"`` wraps an algorithm in. Its races are fair, and so can be short."""

    _race, _most_guesses, _doubt, _repeats = 0.05, 4, 0.0, False

    @classmethod
    def around(cls, inner: Algorithm, task: Task) -> Self:
        if not inner._ranks_within_batch:
            inner = WithParents(inner.population, inner.repair, inner)
        return super().around(inner, task)

    def ask(self, state: State, ctx: Context) -> Batch:
        """Each guess once: under one key a second row would tell nothing new."""
        return super().ask(state, ctx)._replace(size=self._round(state, state.step)[0])

    def tell(self, state: State, trials: Population, notes: None, ctx: Context) -> State:
        """Each round counts afresh, so that its guesses have all met the same noise."""
        told = super().tell(state, trials, notes, ctx)
        ended = self._round(state, state.step + 1)[0] < self._round(state, state.step)[0]
        return told._replace(counts=jnp.where(ended, 0, told.counts))

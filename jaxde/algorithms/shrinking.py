"""What algorithms with a shrinking population share."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.backend import layout
from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, Task, collapsed, integer
from jaxde.core.types import AlgorithmState, Notes
from jaxde.numerics.rows import put_leading

_STAGE_RATIO = 4
_WORTH_STAGES = 20_000  # evaluations; for fewer, compiling more stages costs more than it saves


class Shrinking(Algorithm):
    """Base class for a population that falls linearly to four members.

    The state's ``size`` says how many leading rows are alive. So that dead rows cost little, the
    run passes through a few stages, each of which works on a smaller slice of the state.
    """

    stages: int | None = integer(None, least=0)  # None or 0: from the budget

    def prepare(self, task: Task) -> Self:
        long = task.max_evals is None or task.max_evals >= _WORTH_STAGES
        return super().prepare(task).replace(stages=self.stages or (2 if long else 1))

    def size_at(self, progress: Array) -> Array:
        """The number of members, before rounding."""
        assert self.population is not None
        return self.population + (4 - self.population) * progress

    def _heights(self) -> list[int]:
        assert self.population is not None and self.stages is not None
        smaller = [self.population // _STAGE_RATIO**stage for stage in range(1, self.stages)]
        lock_step = layout.current().lock_step
        if lock_step and self.stages > 1:
            # Dead rows cost an accelerator as much as live ones. These steps leave the fewest.
            count = self.stages + 4
            smaller = [int(self.population * (1 - k / count) ** 1.7) for k in range(1, count)]
        return [self.population, *(n for n in smaller if n >= (6 if lock_step else 16))]

    def _slice(self, state: AlgorithmState, height: int, ctx: Context) -> Any:
        def like() -> Any:
            return self.init(jax.tree.map(lambda a: a[:height], state.population), ctx)

        return jax.tree.map(lambda a, b: a[: len(b)] if a.ndim else a, state, jax.eval_shape(like))

    def stage(self) -> tuple[Phase, ...]:
        """The phases of one stage. They are given its slice of the state."""

        def ask(state: AlgorithmState, ctx: Context) -> Batch:
            return self.ask(state, ctx)._replace(size=state.size)

        return (Phase(ask, self.tell),)

    def stage_cycle(self) -> dict[int, int]:
        """How those alternate; see ``cycles``."""
        return {0: 1}

    def stage_phase(self, state: AlgorithmState) -> Array | int:
        """Which of them comes next."""
        return 0

    def _on_slice(self, phase: Phase, height: int) -> Phase:
        def ask(state: AlgorithmState, ctx: Context) -> Batch:
            assert phase.ask is not None
            return phase.ask(self._slice(state, height, ctx), ctx)

        def tell(
            state: AlgorithmState, trials: Population, notes: Notes, ctx: Context
        ) -> AlgorithmState:
            told = phase.tell(self._slice(state, height, ctx), trials, notes, ctx)
            return jax.tree.map(put_leading, state, told)

        return phase._replace(ask=phase.ask and ask, tell=tell)

    def phases(self) -> tuple[Phase, ...]:
        return tuple(self._on_slice(p, height) for height in self._heights() for p in self.stage())

    def cycles(self) -> list[dict[int, int]]:
        firsts = range(0, len(self.phases()), len(self.stage()))
        return [{first + k: n for k, n in self.stage_cycle().items()} for first in firsts]

    def phase(self, state: AlgorithmState, ctx: Context) -> Array:
        stage = jnp.sum(state.size <= jnp.array(self._heights()), dtype=jnp.int32) - 1
        return stage * len(self.stage()) + self.stage_phase(state)

    def converged(self, state: AlgorithmState, ctx: Context) -> Array:
        return collapsed(state.population, ctx, state.size)

"""What algorithms with a shrinking population share."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, Task, collapsed, whole
from jaxde.numerics.abreast import is_abreast

_STAGE_RATIO = 4
_WORTH_STAGES = 20_000  # evaluations; for fewer, compiling more stages costs more than it saves


def _written_over(whole: Array, part: Array) -> Array:
    if part.shape == whole.shape:
        return part
    # Under vmap, an update of a slice would become a scatter.
    return jnp.concatenate([part.astype(whole.dtype), whole[len(part) :]])


class Shrinking(Algorithm):
    """Base class for a population that falls linearly to four members.

    The state's ``size`` says how many leading rows are alive. So that dead rows cost little, the
    run passes through a few stages, each of which works on a smaller slice of the state.
    """

    stages: int | None = whole(None, least=0)  # None or 0: from the budget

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
        if is_abreast() and self.stages > 1:
            # Dead rows cost an accelerator as much as live ones. These steps leave the fewest.
            count = self.stages + 2
            smaller = [int(self.population * (1 - k / count) ** 1.7) for k in range(1, count)]
        return [self.population, *(height for height in smaller if height >= 16 - 8 * is_abreast())]

    def _slice(self, state: Any, height: int, ctx: Context) -> Any:
        def like() -> Any:
            return self.init(jax.tree.map(lambda a: a[:height], state.population), ctx)

        return jax.tree.map(lambda a, b: a[: len(b)] if a.ndim else a, state, jax.eval_shape(like))

    def _ask(self, height: int, state: Any, ctx: Context) -> Batch:
        return self.ask(self._slice(state, height, ctx), ctx)._replace(size=state.size)

    def _tell(self, height: int, state: Any, trials: Population, notes: Any, ctx: Context) -> Any:
        told = self.tell(self._slice(state, height, ctx), trials, notes, ctx)
        return jax.tree.map(_written_over, state, told)

    def phases(self) -> tuple[Phase, ...]:
        return tuple(
            Phase(functools.partial(self._ask, height), functools.partial(self._tell, height))
            for height in self._heights()
        )

    def phase(self, state: Any, ctx: Context) -> Array:
        return jnp.sum(state.size <= jnp.array(self._heights())) - 1

    def converged(self, state: Any, ctx: Context) -> Array:
        return collapsed(state.population, ctx, state.size)

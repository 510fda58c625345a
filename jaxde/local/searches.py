"""Several local searches side by side, on JAX's derivatives or on differences."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.capacity import MOST_DENSE
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context, Task
from jaxde.core.space import Space
from jaxde.local.bfgs import Descent
from jaxde.local.line_search import Probe
from jaxde.numerics.differences import neighbours, slopes
from jaxde.numerics.rows import select, take
from jaxde.operators.magnitude import natural_scale

_PATIENCE, _COSTLY_PATIENCE = 20, 8  # points on one line, without and with their neighbours
_STEP = 0.2  # of the textbook's step for differences, which assumes a curvature near 1
_TIE = 1e-8  # relative gains below this only find the best point a second time


class Local(NamedTuple):
    """How the searches run. Their state has a leading axis of lanes."""

    lanes: int
    dim: int
    differences: bool
    residuals: int  # 0 for a descent, which never leaves the feasible region

    @classmethod
    def of(cls, task: Task, lanes: int = 1) -> "Local":
        """The searches that suit a job."""
        return cls(
            lanes, task.dim, not task.differentiable, task.residuals * (task.dim <= MOST_DENSE)
        )

    @property
    def rows(self) -> int:
        """The height of a batch."""
        return self.lanes * (1 + self.dim * self.differences)

    @property
    def gradients(self) -> int:
        """The rows that need JAX's derivatives."""
        return 0 if self.differences else self.lanes

    def blank(self, like: Population) -> Any:
        """The state in which no search has begun."""
        method: Any = Descent
        if self.residuals:
            from jaxde.local.sqp import Sequential as method
        one = method.blank(like, self.residuals)
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (self.lanes, *a.shape)), one)

    def _scale(self, state: Any, x: Array, space: Space) -> Array:
        scale = natural_scale(x, space)
        if space.integers is not None:
            scale = jnp.where(space.integers[None], 0, scale)
        return select(state.going, state.scale, scale)

    def ask(self, state: Any, starts: Array, ctx: Context) -> Batch:
        """Each search's next point; or its start, if it has ended. Their neighbours follow."""
        lower, upper = ctx.space.lower[None], ctx.space.upper[None]
        along = state.point.x + state.step[:, None] * state.scale * state.direction
        x = jnp.clip(select(state.going, along, starts), lower, upper)
        if not self.differences:
            return Batch(x, size=jnp.int32(self.lanes))
        scale = self._scale(state, x, ctx.space)
        eps = float(jnp.finfo(x.dtype).eps)
        step = jnp.minimum(_STEP * eps**0.5 * (jnp.abs(x) + 0.1 * scale), 0.01 * scale)
        beside = jnp.where(x + step <= upper, x + step, x - step)
        free, place = self._places(ctx.space)
        x = neighbours(x, beside, jnp.where(free, place, -1), self.dim + 1)
        return Batch(x.reshape(self.rows, self.dim), size=self.lanes * (1 + place[-1]))

    def _places(self, space: Space) -> tuple[Array, Array]:
        """Which variables have a neighbour, and its number. Integer and fixed ones have none."""
        free = space.width > 0 if space.integers is None else (space.width > 0) & ~space.integers
        return free, jnp.cumsum(free, dtype=jnp.int32)

    def _differences(self, x: Array, values: Array, space: Space) -> Array:
        """From (rows, m) values to (lanes, m, dim) slopes."""
        x, values = (a.reshape(self.dim + 1, self.lanes, -1) for a in (x, values))
        place = self._places(space)[1]
        return slopes(take(values, place) - values[:1], jnp.sum(x - x[:1], axis=0).T)

    def tell(self, state: Any, trials: Population, ctx: Context, haste: Any = 0) -> Any:
        """A search gives up once lines gain less than ``haste`` times its lag behind the best."""
        trials, space = trials[: self.rows], ctx.space
        gradient, jacobian = ctx.gradient, ctx.jacobian
        residuals = (
            ctx.residuals[: self.rows] if self.residuals and ctx.residuals is not None else None
        )
        if self.differences:
            gradient = self._differences(trials.x, trials.fitness.value, space)[:, 0]
            jacobian = None if residuals is None else self._differences(trials.x, residuals, space)
        assert gradient is not None
        points = trials[: self.lanes]
        scale = self._scale(state, points.x, space)
        probe = Probe(points, jnp.where(scale > 0, gradient * scale, 0), None, None)
        if residuals is not None and jacobian is not None:
            scaled = jnp.where(scale[:, None] > 0, jacobian * scale[:, None], 0)
            probe = probe._replace(residuals=residuals[: self.lanes], jacobian=scaled)
        lag = haste * jnp.maximum(state.point.fitness.value - ctx.best.fitness.value, 0)
        lag = jnp.where(
            ctx.best.fitness.feasible & (lag > 0),
            lag + _TIE * jnp.abs(ctx.best.fitness.value) * (not self.differences),
            0,
        )
        patience = _COSTLY_PATIENCE if self.differences or self.residuals else _PATIENCE

        def one(search: Any, probe: Probe, lag: Array, noise: Array) -> Any:
            return search.tell(probe, space, lag, patience, noise)

        return jax.vmap(one)(state._replace(scale=scale), probe, lag, ctx.rng.uniform(self.lanes))

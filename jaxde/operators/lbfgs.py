"""L-BFGS in a box, one evaluation at a time.

Optax supplies the quasi-Newton direction. The line search is ours, because it has to stay in the
box, keep feasibility, and hand every single evaluation to the engine.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context
from jaxde.core.space import Space
from jaxde.core.struct import select

_MEMORY = 12
_ARMIJO, _CURVATURE = 1e-4, 0.9
_TRIES, _COSTLY_TRIES = 20, 6  # points on one line, without and with their neighbours
_FIRST_STEP = 0.1  # in units of the scale


def _optimizer() -> Any:
    import optax  # slow to import, and only this needs it

    return optax.scale_by_lbfgs(_MEMORY)


def forward_differences(trials: Population) -> Array:
    """The gradient at the first point, from the values at its neighbours."""
    rises, steps = trials.fitness.value - trials.fitness.value[0], trials.x - trials.x[0]
    return jnp.where(steps == 0, 0, rises[:, None] / steps).sum(axis=0)


class Descent(NamedTuple):
    """A local search. It works on ``x / scale``, so that the variables' units do not matter."""

    point: Population
    scale: Array
    direction: Array
    slope: Array  # along the direction, at the point
    step: Array
    bracket: Array  # the steps known to be too short and too long
    tries: Array  # on this line; -1 before the first evaluation
    stalls: Array  # lines in a row that gained next to nothing
    memory: Any
    done: Array
    blind: Array  # it ended because the gradient at a sound starting point was not finite

    @classmethod
    def start(cls, point: Population, scale: Array, space: Space) -> Self:
        """Begin at a point, whose fitness need not be known. Integers stay as they are."""
        if space.integers is not None:
            scale = jnp.where(space.integers, 0, scale)
        zero, no = jnp.zeros((), space.dtype), jnp.array(False)
        memory = jax.tree.map(
            lambda a: a if a.dtype == jnp.int32 else a.astype(space.dtype),
            _optimizer().init(point.x),
        )
        counts = jnp.int32(-1), jnp.int32(0)
        return cls(
            point, scale, 0 * scale, zero, zero, jnp.stack([zero, zero]), *counts, memory, no, no
        )

    def ask(self, ctx: Context) -> Batch:
        """The next point on the line, projected into the box."""
        x = self.point.x + self.step * self.scale * self.direction
        return Batch(jnp.clip(x, ctx.space.lower, ctx.space.upper)[None])

    def ask_with_neighbours(self, ctx: Context) -> Batch:
        """That point, and one beside it along each free variable, for ``forward_differences``."""
        x, space = self.ask(ctx).x[0], ctx.space
        step = jnp.finfo(x.dtype).eps ** 0.5 * (jnp.abs(x) + 0.1 * self.scale)
        step = jnp.minimum(step, 0.01 * self.scale)
        beside = jnp.where(x + step <= space.upper, x + step, x - step)
        row = jnp.cumsum(step > 0)  # integer and fixed variables get none
        mine = (jnp.arange(len(x) + 1)[:, None] == row) & (step > 0)
        return Batch(jnp.where(mine, beside, x), size=1 + row[-1])

    def tell(self, trials: Population, ctx: Context, haste: Any = 0) -> Self:
        """Take the point and turn, if it meets the weak Wolfe conditions; else try another step.

        The search gives up once its lines gain less than ``haste`` times its lag behind the best
        point known.
        """
        assert ctx.gradient is not None
        tries = _TRIES if len(trials.x) == 1 else _COSTLY_TRIES
        trial, old, first = trials[0], self.point.fitness, self.tries < 0
        gradient = jnp.where(self.scale > 0, ctx.gradient, 0)
        sound = jnp.isfinite(trial.fitness.value) & trial.fitness.feasible
        smooth = jnp.isfinite(gradient).all()
        blocked = jnp.where(gradient > 0, trial.x <= ctx.space.lower, trial.x >= ctx.space.upper)
        projected = jnp.where(blocked, 0, gradient * self.scale)

        change = trial.fitness.value - old.value
        inside = (trial.x > ctx.space.lower) & (trial.x < ctx.space.upper)
        lower = (
            sound
            & smooth
            & (change < 0)
            & ((change <= _ARMIJO * self.step * self.slope) | ~inside.all())
        )
        flatter = jnp.sum(projected * self.direction, where=inside) >= _CURVATURE * self.slope
        taken = (first & sound & smooth) | (lower & (flatter | (self.tries >= tries // 2)))

        short, long = select(lower, (self.step, self.bracket[1]), (self.bracket[0], self.step))
        # The lowest point of the parabola through what is known, within safe limits.
        share = -self.slope * self.step / (2 * (change - self.slope * self.step))
        back = self.step * jnp.clip(jnp.nan_to_num(share, nan=0.1), 0.1, 0.5)
        step = jnp.where(jnp.isinf(long), 4 * short, jnp.where(short > 0, (short + long) / 2, back))
        stuck = first | (self.tries >= tries) | (change == 0)
        retry = self._replace(
            step=step,
            bracket=jnp.stack([short, long]),
            tries=self.tries + 1,
            done=stuck,
            blind=first & sound & ~smooth,
        )
        rounding = 1e3 * jnp.finfo(step.dtype).eps * jnp.abs(old.value)
        slight = ~first & (-change <= jnp.maximum(rounding, haste * old.gain(ctx.best.fitness)))
        return select(taken, self._turn(trial, projected, blocked, slight), retry)

    def _turn(self, point: Population, gradient: Array, blocked: Array, slight: Array) -> Self:
        position = point.x / jnp.where(self.scale > 0, self.scale, jnp.inf)
        # A pair that shows no positive curvature would spoil the memory: forget and start anew.
        bent = jnp.sum((position - self.memory.params) * (gradient - self.memory.updates)) > 0
        memory = jax.tree.map(lambda a: jnp.where(bent, a, jnp.zeros_like(a)), self.memory)
        direction, updated = _optimizer().update(gradient, memory, position)
        unit = gradient / jnp.abs(gradient).max()
        direction = jnp.where(
            blocked, 0, -jnp.where(memory.count > 0, direction, _FIRST_STEP * unit)
        )
        slope, stalls = jnp.sum(gradient * direction), jnp.where(slight, self.stalls + 1, 0)
        return self._replace(
            point=point,
            direction=direction,
            slope=slope,
            step=jnp.ones_like(slope),
            bracket=jnp.array([0, jnp.inf], slope.dtype),
            tries=jnp.int32(0),
            stalls=stalls,
            memory=jax.tree.map(lambda new, old: new.astype(old.dtype), updated, memory),
            done=~((slope < 0) & jnp.isfinite(slope)) | (stalls >= 3),
        )

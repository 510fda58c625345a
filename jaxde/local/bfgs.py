"""A quasi-Newton descent in a box, one evaluation at a time."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.capacity import MOST_DENSE
from jaxde.core.fitness import Population
from jaxde.core.space import Space
from jaxde.local.line_search import FIRST_STEP, Probe, is_slight, shorter
from jaxde.numerics.control import barrier
from jaxde.numerics.rows import select

_MEMORY = 12  # pairs that L-BFGS keeps
_ARMIJO, _CURVATURE = 1e-4, 0.9  # the usual weak Wolfe conditions
_BOLDNESS = 100.0  # BFGS corrects steps that are too long much sooner than short ones
_SHORTEST = 0.01  # share of a failed step that the next one keeps
_STALLS = 3  # lines in a row that gain next to nothing end a search


def _limited_memory() -> Any:
    import optax  # slow to import, and only large problems need it

    return optax.scale_by_lbfgs(_MEMORY)


def _newton(
    memory: Any, s: Array, y: Array, gradient: Array, known: Array, bent: Array, taken: Array
) -> tuple[Array, Any]:
    """The inverse Hessian times the gradient, and the memory of it if the pair (s, y) is taken."""
    if len(s) > MOST_DENSE:
        given = jax.tree.map(lambda a: jnp.where(known, a, jnp.zeros_like(a)), memory)
        given = given._replace(count=jnp.maximum(given.count, 1), params=-s, updates=gradient - y)
        step, updated = _limited_memory().update(gradient, given, jnp.zeros_like(s))
        updated = jax.tree.map(lambda new, old: new.astype(old.dtype), updated, memory)
        return step, select(taken, updated, memory)
    rho, identity = jnp.where(bent, 1 / jnp.sum(s * y), 0), jnp.eye(len(s), dtype=s.dtype)
    square, turned = jnp.sum(y * y), barrier(jnp.sum(memory * y[None], axis=1))
    guess = barrier(_BOLDNESS / (rho * square))
    Hy, yHy = barrier(select(known, (turned, jnp.sum(y * turned)), (guess * y, guess * square)))
    u = rho * ((1 + rho * yHy) / 2 * s - Hy)
    s, u = barrier((jnp.where(taken, s, 0), jnp.where(taken, u, 0)))
    H = jnp.where(known | ~taken, memory, guess * identity)
    H = barrier(H + s[:, None] * u[None] + u[:, None] * s[None])
    return jnp.sum(H * gradient[None], axis=1), H


class Descent(NamedTuple):
    """BFGS, or L-BFGS for many variables. It works on ``x / scale``, so units do not matter."""

    point: Population
    scale: Array
    direction: Array
    step: Array
    going: Array  # if not, the next probe begins a new search
    gradient: Array  # at the point, without the parts that a bound blocks
    slope: Array  # along the direction
    bracket: Array  # the steps known to be too short and too long
    tries: Array  # on this line
    stalls: Array
    memory: Any
    known: Array  # whether the memory holds anything
    lines: Array

    @classmethod
    def blank(cls, like: Population, residuals: int) -> Self:
        """A search that has not begun."""
        zeros, count, no = jnp.zeros_like(like.x), jnp.int32(0), jnp.array(False)
        if len(zeros) > MOST_DENSE:
            memory = _limited_memory().init(zeros)
            memory = jax.tree.map(
                lambda a: a if a.dtype == jnp.int32 else a.astype(zeros.dtype), memory
            )
        else:
            memory = jnp.zeros(2 * zeros.shape, zeros.dtype)
        zero = jnp.zeros((), zeros.dtype)
        line = zeros, zero, jnp.zeros(2, zeros.dtype), count, count
        return cls(like, zeros, zeros, zero, no, *line, memory, no, count)

    def tell(self, probe: Probe, space: Space, lag: Array, patience: int, noise: Array) -> Self:
        """Take the point and turn, if it meets the Wolfe conditions; else try another step.

        It gives up after ``patience`` points on a line, or once lines gain less than ``lag``.
        """
        trial, old, first = probe.point, self.point.fitness, ~self.going
        sound = jnp.isfinite(trial.fitness.value + probe.gradient).all() & trial.fitness.feasible
        blocked = jnp.where(probe.gradient > 0, trial.x <= space.lower, trial.x >= space.upper)
        gradient = barrier(jnp.where(blocked, 0, probe.gradient))
        s = barrier((trial.x - self.point.x) / jnp.where(self.scale > 0, self.scale, 1))
        y = barrier(jnp.where(s == 0, 0, probe.gradient - self.gradient))

        change, foretold, rise = (
            trial.fitness.value - old.value,
            jnp.sum(self.gradient * s),
            jnp.sum(y * s),
        )
        lower = sound & (change < 0) & (change <= _ARMIJO * foretold)
        flatter = rise >= (_CURVATURE - 1) * foretold
        taken = jnp.where(first, sound, lower & (flatter | (self.tries >= patience // 2)))

        short, long = select(lower, (self.step, self.bracket[1]), (self.bracket[0], self.step))
        back = shorter(self.step, self.slope, change, _SHORTEST)
        step = jnp.where(long == jnp.inf, 4 * short, jnp.where(short > 0, (short + long) / 2, back))
        going = ~first & (self.tries < patience) & (change != 0)
        retry = self._replace(
            step=step, bracket=jnp.stack([short, long]), tries=self.tries + 1, going=going
        )

        # A pair that shows no positive curvature would spoil the memory.
        bent, known = ~first & (rise > 0), ~first & self.known
        newton, memory = _newton(self.memory, s, y, gradient, known, bent, taken)
        bent |= known & (len(s) <= MOST_DENSE)
        steepest = FIRST_STEP * gradient / jnp.abs(gradient).max()
        direction = barrier(jnp.where(blocked, 0, -jnp.where(bent, newton, steepest)))
        slope = jnp.sum(gradient * direction)
        stalls = jnp.where(~first & is_slight(-change, old.value, lag), self.stalls + 1, 0)
        turned = self._replace(
            point=trial,
            direction=direction,
            step=jnp.ones_like(slope),
            going=(slope < 0) & (slope > -jnp.inf) & (stalls < _STALLS),
            gradient=gradient,
            slope=slope,
            bracket=jnp.array([0, jnp.inf], slope.dtype),
            tries=jnp.int32(0),
            stalls=stalls,
            known=bent,
            lines=jnp.where(first, 0, self.lines + 1),
        )
        return select(barrier(taken), turned, retry)._replace(memory=memory)

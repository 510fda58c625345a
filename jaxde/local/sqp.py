"""Sequential quadratic programming: a descent that converges on active constraints.

Each step meets the linearised constraints, so from an infeasible start it is a Newton repair.
The Hessian is Powell's damped BFGS, and the line search uses his exact penalty.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.space import Space
from jaxde.local.line_search import FIRST_STEP, Probe, is_slight, shorter
from jaxde.numerics import quadratic
from jaxde.numerics.rows import select

_DAMPING = 0.2  # Powell's: the least share of the expected curvature that a pair must show
_FAR = 2.0  # in units of the scale. No step is longer, so a constraint beyond is left out
_OVERSHOOT = 0.01  # of a violation, so that the last points fall on the feasible side
_SOFTENING = 0.01  # of the first Hessian: BFGS corrects long steps much sooner than short ones
_SAFETY = 1.5  # by which a penalty exceeds its multiplier
_STALLS = 6  # points that gain next to nothing. The last of them seek the feasible side
_WILD = 1e5  # a multiplier beyond this shows that the linearised constraints contradict each other
_MOST_LINES = 60  # plus 10 a variable


def _penalty(residuals: Array, weights: Array) -> Array:
    return jnp.sum(weights * jnp.maximum(residuals, 0))


def _updated(B: Array, s: Array, y: Array) -> Array:
    Bs = jnp.sum(B * s[None], axis=1)
    expected, found = jnp.sum(s * Bs), jnp.sum(s * y)
    share = jnp.where(
        found < _DAMPING * expected, (1 - _DAMPING) * expected / (expected - found), 1
    )
    y = share * y + (1 - share) * Bs
    new = B + y[:, None] * (y / jnp.sum(s * y))[None] - Bs[:, None] * (Bs / expected)[None]
    return jnp.where(jnp.isfinite(new).all(), new, B)


def _subproblem(
    probe: Probe, B: Array, scale: Array, space: Space, margin: Array
) -> tuple[Array, ...]:
    """The step, the multipliers, and whether the linearised constraints could be met."""
    assert probe.residuals is not None and probe.jacobian is not None
    x, unit = probe.point.x, jnp.where(scale > 0, scale, 1)
    lengths = jnp.sqrt(jnp.sum(probe.jacobian**2, axis=1))
    distance = probe.residuals / lengths
    used = (lengths > 0) & jnp.isfinite(lengths) & (distance > -_FAR * len(x) ** 0.5)
    magnitude = jnp.max(jnp.abs(x) / unit * (scale > 0).astype(x.dtype))
    normals = jnp.where(used[:, None], probe.jacobian / lengths[:, None], 0)
    margins = _OVERSHOOT * jnp.maximum(distance, 0) + margin * magnitude
    distance = quadratic.aimed(distance, margins, normals)
    # The rows of A d <= b: the constraints that are near, each of unit length, and then the box.
    identity = jnp.eye(len(x), dtype=x.dtype)
    A = jnp.concatenate([normals, identity, -identity])
    room = [
        jnp.where(scale > 0, jnp.minimum(gap / unit, _FAR), 1)
        for gap in (space.upper - x, x - space.lower)
    ]
    b = jnp.concatenate([jnp.where(used, -jnp.minimum(distance, _FAR), 1), *room])
    # The solver wants a gradient of about unit length, also where the violation drives the step.
    worst = jnp.maximum(-b.min(), 1e-6)
    size = jnp.sqrt(jnp.sum(probe.gradient**2)) + jnp.mean(jnp.diag(B)) * worst
    d, prices = quadratic.solve(B / size, probe.gradient / size, A, b)
    prices, met = prices[: len(used)], prices.max() < _WILD
    # Where they cannot be met, the violations alone count.
    prices = jnp.where(met, prices, 1e3 * prices / prices.max())
    return d, jnp.where(used, size * prices / lengths, 0), met


class Sequential(NamedTuple):
    """It works on ``x / scale``, and begins with the same fields as a ``Descent``."""

    point: Population
    scale: Array
    direction: Array
    step: Array
    going: Array
    hessian: Array  # of the Lagrangian
    multipliers: Array
    lagrangian: Array  # its gradient at the point
    weights: Array  # of the penalty
    merit: Array  # value plus penalty, at the point
    slope: Array  # of the merit, along the direction
    met: Array
    tries: Array
    stalls: Array
    lines: Array

    @classmethod
    def blank(cls, like: Population, residuals: int) -> Self:
        """A search that has not begun."""
        zeros, each = jnp.zeros_like(like.x), jnp.zeros(residuals, like.x.dtype)
        zero, count, no = zeros[0], jnp.int32(0), jnp.array(False)
        square = jnp.zeros(2 * zeros.shape, zeros.dtype)
        return cls(
            like, zeros, zeros, zero, no, square, each, zeros, each, zero, zero, no, *[count] * 3
        )

    def tell(self, probe: Probe, space: Space, lag: Array, patience: int, noise: Array) -> Self:
        """Take the point and turn, if it lowers the merit; else try a shorter step."""
        trial, first, dtype = probe.point, ~self.going, self.step.dtype
        assert probe.residuals is not None and probe.jacobian is not None
        assert trial.fitness.violation is not None
        jacobian = jnp.where(jnp.isfinite(probe.jacobian), probe.jacobian, 0)
        value, eps = trial.fitness.value, jnp.finfo(dtype).eps
        sound = jnp.isfinite(value + probe.gradient.sum() + trial.fitness.violation)
        change = value + _penalty(probe.residuals, self.weights) - self.merit
        # Near the end a full step may raise the merit, and yet lead to a better one (Maratos).
        excused = (self.tries == 0) & (self.stalls == 0) & (change < -self.slope)
        taken = sound & (first | (change <= 10 * eps * jnp.abs(self.merit)) | excused)
        retry = self._replace(
            step=shorter(self.step, self.slope, change, 0.1),
            tries=self.tries + 1,
            going=~first & (self.tries < patience) & (self.stalls < _STALLS),
            stalls=self.stalls + is_slight(jnp.abs(change), self.merit, lag).astype(jnp.int32),
        )

        def lagrangian(multipliers: Array) -> Array:
            return probe.gradient + jnp.sum(multipliers[:, None] * jacobian, axis=0)

        s = (trial.x - self.point.x) / jnp.where(self.scale > 0, self.scale, 1)
        steepness = jnp.sqrt(jnp.sum(probe.gradient**2))
        plain = jnp.where(steepness > 0, steepness, 1) / FIRST_STEP * jnp.eye(len(s), dtype=dtype)
        anew = first | ~self.met
        softened = self.hessian * jnp.where(self.lines == 0, _SOFTENING, 1)
        y = lagrangian(self.multipliers) - self.lagrangian
        B = jnp.where(anew, plain, _updated(softened, s, y))
        # The margin that rounding calls for is not known, so each line tries another.
        margin = eps * 10 ** (3.0 * noise - 0.5)
        direction, multipliers, met = _subproblem(
            probe._replace(jacobian=jacobian), B, self.scale, space, margin
        )
        weights = jnp.maximum(
            _SAFETY * multipliers, jnp.where(anew, 0, self.weights / 4 + multipliers)
        )
        penalty = _penalty(probe.residuals, weights)
        slight = is_slight(-change, self.merit, jnp.where(met, lag, 0.01 * penalty))
        stalls = jnp.where(~first & slight, self.stalls + 1, 0)
        lines = jnp.where(first, 0, self.lines + 1)
        turned = self._replace(
            point=trial,
            direction=direction,
            step=jnp.ones_like(self.step),
            going=(stalls < _STALLS)
            & (lines < _MOST_LINES + 10 * len(s))
            & jnp.any(direction != 0),
            hessian=B,
            multipliers=multipliers,
            lagrangian=lagrangian(multipliers),
            weights=weights,
            merit=value + penalty,
            slope=jnp.sum(probe.gradient * direction) - penalty,
            met=met,
            tries=jnp.int32(0),
            stalls=stalls,
            lines=lines,
        )
        return select(taken, turned, retry)

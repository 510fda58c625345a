"""Whether a point is at a smooth minimum, and which bounds and constraints hold it there.

A search ends near a minimum and near its walls, not on them. So this takes one step of Newton's
method, by the primal active-set method. The walls are the lower bounds, the upper bounds and the
constraints' residuals, in that order.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.space import Space
from jaxde.engine.lagrangian import Expansion, along_x, equalities, lagrangian, objective
from jaxde.evaluate.evaluator import Evaluator

_NEAR = 0.02  # of the start box. A point that is further from a minimum is at none
_SADDLE = -0.01  # curvature, where the Hessian's diagonal is 1
_KINK = 0.25  # the share by which a slope may rise faster than the curvature explains


class Minimum(NamedTuple):
    """Where the step has led."""

    step: Array
    walls: Array  # which of them are active
    is_smooth: Array


def parted(walls: Array, space: Space) -> tuple[Array, Array, Array]:
    """The variables that are held, those that are so by their upper bound, and the residuals."""
    below, above, active = jnp.split(walls, [space.dim, 2 * space.dim])
    return below | above | integers(space), above, active


def integers(space: Space) -> Array:
    """Which variables are whole numbers."""
    return jnp.zeros(space.dim, bool) | (False if space.integers is None else space.integers)


def widths(space: Space) -> Array:
    """The sides of the start box, and 1 for a variable that is fixed."""
    return jnp.where(space.width > 0, space.width, 1)


class _Newton(NamedTuple):
    x: Array
    evaluator: Evaluator
    space: Space

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.x.dtype).eps)

    @property
    def blur(self) -> Array:
        """A move that is far above rounding, and yet below what matters."""
        return self.eps**0.6 * (jnp.abs(self.x) + 0.01 * widths(self.space))

    def expansion(self, walls: Array) -> Expansion:
        held, _, active = parted(walls, self.space)
        return Expansion.at(self.x, self.evaluator, held, active, widths(self.space))

    def excess(self, here: Expansion, step: Array) -> Array:
        """How far beyond each wall a step leads."""
        x, linear = self.x + step, here.residuals + jnp.nan_to_num(here.jacobian) @ step
        return jnp.concatenate([self.space.lower - x, x - self.space.upper, linear])

    def reach(self, jacobian: Array, move: Array) -> Array:
        """The most that such a move can change each wall's excess."""
        return jnp.concatenate([move, move, jnp.nan_to_num(jnp.abs(jacobian), posinf=0) @ move])

    def rounding(self, here: Expansion) -> Array:
        """That of the Lagrangian's slope, from the size of the value and of the forces."""
        forces = jnp.abs(here.gradient) + jnp.abs(here.value) / widths(self.space)
        forces += jnp.abs(here.multipliers) @ jnp.nan_to_num(jnp.abs(here.jacobian))
        return jnp.where(here.scale > 0, 30 * self.eps * forces, 0)

    def target(self, here: Expansion, walls: Array) -> tuple[Array, Array]:
        """The step to the minimum on these walls, and the least curvature along them."""
        (held, above, active), space = parted(walls, self.space), self.space
        gap = jnp.where(above, space.upper, space.lower) - self.x
        step = here.onto(active, jnp.where(held & ~integers(space), gap, 0), here.residuals)
        slope = jnp.where(held, 0, here.slope(active, here.multipliers) + here.hessian @ step)
        noise = self.rounding(here) + jnp.abs(here.hessian) @ jnp.where(held, 0, self.blur)
        curvatures, axes = jnp.linalg.eigh(here.curvature)
        axes = here.scale[:, None] * (here.along @ axes)
        slopes = slope @ axes
        slopes = jnp.where(jnp.abs(slopes) <= jnp.where(held, 0, noise) @ jnp.abs(axes), 0, slopes)
        return step - axes @ (slopes / jnp.maximum(jnp.abs(curvatures), self.eps)), curvatures[0]

    def pressures(self, here: Expansion, walls: Array, step: Array) -> Array:
        """How hard each active wall pushes back. One that pulls should be let go."""
        (held, _, active), width = parted(walls, self.space), widths(self.space)
        bent = here.hessian @ step
        rest = jnp.where(held, 0, here.slope(active, here.multipliers) + bent)
        multipliers = here.multipliers - rest @ here.normal
        slope = here.slope(active, multipliers) + bent
        return jnp.concatenate([slope, -slope, multipliers]) * self.reach(here.jacobian, width)

    def has_kink(self, here: Expansion, walls: Array, step: Array) -> Array:
        """From a kink, Newton's step crosses it. The slope then rises by more than curvature."""
        (held, _, active), space = parted(walls, self.space), self.space
        askew = jnp.cos(2.4 * jnp.arange(space.dim, dtype=step.dtype))  # for a point right on it
        move = jnp.where(held, 0, step + askew * self.blur)
        ends = jnp.clip(jnp.stack([self.x - move, self.x + move]), space.lower, space.upper)
        move = (ends[1] - ends[0]) / 2

        def along_move(fun: Callable[..., Array]) -> Callable[..., Array]:
            return lambda *given: jnp.sum(jnp.where(move == 0, 0, along_x(fun)(*given)) * move)

        first, rest = along_move(lagrangian), (self.evaluator, here.multipliers, active)
        slopes, bends = jax.vmap(lambda x: (first(x, *rest), along_move(first)(x, *rest)))(ends)
        allowed = bends.sum() + _KINK * jnp.abs(bends).sum() + self.rounding(here) @ jnp.abs(move)
        return slopes[1] - slopes[0] > allowed

    def has_cliff(self, here: Expansion, step: Array) -> Array:
        """Whether the step leads up a jump, or to where the objective fails."""
        rise, size = objective(self.x + step, self.evaluator) - here.value, jnp.abs(step)
        steepness = jnp.nan_to_num(10 * jnp.abs(here.gradient) + jnp.abs(here.hessian) @ size)
        return ~(rise <= 1e-3 * jnp.abs(here.value) + steepness @ size)


def minimum_near(x: Array, evaluator: Evaluator, space: Space) -> Minimum:
    """The minimum at which a search has ended, if it is a smooth one. Its step is 0 otherwise."""
    newton = _Newton(*jax.tree.map(lax.stop_gradient, (x, evaluator, space)))
    x, evaluator, space = newton
    here = newton.expansion(jnp.zeros(2 * space.dim + evaluator.residuals, bool))
    signs, fixed = equalities(x, evaluator), space.lower == space.upper
    upwards, slack = here.gradient < 0, newton.reach(here.jacobian, newton.blur)
    kept = jnp.concatenate([fixed & ~upwards, fixed & upwards, signs > 0])
    loose = jnp.concatenate([~(fixed | integers(space))] * 2 + [signs == 0])

    def is_near(step: Array) -> Array:
        return jnp.all(jnp.abs(step) <= _NEAR * widths(space))

    def turn(now: tuple[Minimum, Array, Array]) -> tuple[Minimum, Array, Array]:
        """Go up to the first wall in the way; or all the way, and let go of one that pulls."""
        (step, walls, _), _, turns = now
        here = newton.expansion(walls)
        target, curvature = newton.target(here, walls)
        before, after = newton.excess(here, step), newton.excess(here, target)
        in_the_way = loose & ~walls & (after > slack)
        shares = jnp.where(in_the_way, jnp.maximum(-before, 0) / (after - before), jnp.inf)
        pressures = newton.pressures(here, walls, target)
        pulls = jnp.where(loose & walls & (pressures < 0), pressures, 0)
        is_blocked, is_done = in_the_way.any(), ~in_the_way.any() & (pulls == 0).all()
        step += jnp.minimum(shares.min(), 1) * (target - step)
        leeway = 2 * newton.blur + jnp.abs(step) / 10  # for redundant walls, which may contradict
        changed = jnp.where(is_blocked, shares.argmin(), pulls.argmin())
        is_met = ~walls | (jnp.abs(after) <= newton.reach(here.jacobian, leeway))
        is_smooth = is_done & is_near(step) & is_met.all() & (curvature > _SADDLE)
        is_smooth &= ~(newton.has_kink(here, walls, step) | newton.has_cliff(here, step))
        walls ^= ~is_done & (jnp.arange(len(walls)) == changed)
        return Minimum(step, walls, is_smooth), ~is_done & is_near(step) & (turns > 0), turns - 1

    zeros, no = jnp.zeros_like(x), jnp.zeros_like(x[0], bool)  # under `shard_map` they vary as x
    walls = kept | (loose & (newton.excess(here, zeros) >= -slack))
    start = Minimum(zeros, walls, no), ~no, jnp.int32(2 * len(walls))
    found = lax.while_loop(lambda now: now[1], turn, start)[0]
    return found._replace(step=jnp.where(found.is_smooth, found.step, 0))

"""The objective and the active constraints near one point, to second order.

What is held or inactive must not spoil the rest, as ``sqrt`` at 0 would with 0 times infinity. So
slopes are taken in reverse, where a NaN stays in its entry, and those entries are left out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.evaluate.evaluator import Evaluator


def objective(x: Array, evaluator: Evaluator) -> Array:
    """Its value, also just beyond a constraint that is to be kept."""
    return evaluator.replace(fast_math=False, guards=()).values(x[None])[0]


def residuals(x: Array, evaluator: Evaluator) -> Array:
    """How far each constraint is above its upper limit, and below its lower one."""
    parts = [limits.residuals(fun(x[None]))[0] for fun, limits in evaluator.constraints]
    return jnp.concatenate([x[:0], *parts])


def equalities(x: Array, evaluator: Evaluator) -> Array:
    """For each residual: 1 or -1 if it is the upper or the lower side of an equality, else 0."""
    signs = [jnp.zeros(0, jnp.int32)]
    for fun, limits in evaluator.constraints:
        above, below = limits.residuals(jnp.zeros_like(fun(x[None]))).reshape(2, -1)
        is_equality = (above == -below).astype(jnp.int32)
        signs += [is_equality, -is_equality]
    return jnp.concatenate(signs)


def lagrangian(x: Array, evaluator: Evaluator, multipliers: Array, active: Array) -> Array:
    """The objective plus the active residuals, each times its multiplier."""
    priced = multipliers * jnp.where(active, residuals(x, evaluator), 0)
    return objective(x, evaluator) + priced.sum()


def along_x(fun: Callable[..., Array]) -> Callable[..., Array]:
    """The derivative of a function of a point, an evaluator, and anything else."""

    def derivative(x: Array, evaluator: Evaluator, *rest: Any) -> Array:
        return (jax.jacrev if evaluator.differentiable() else jax.jacfwd)(fun)(x, evaluator, *rest)

    return derivative


def _right_inverse(rows: Array, scale: Array) -> Array:
    """The shortest moves, in these units, that change each row's value by 1. Rows may repeat."""
    lengths = lax.stop_gradient(jnp.linalg.norm(rows * scale, axis=1))
    weights = jnp.where(lengths > 0, 1 / lengths, 0)
    return scale[:, None] * jnp.linalg.pinv(weights[:, None] * rows * scale) * weights


class Expansion(NamedTuple):
    """Held variables have a ``scale`` of 0, and inactive constraints a multiplier of 0."""

    value: Array
    gradient: Array
    residuals: Array
    jacobian: Array
    multipliers: Array
    hessian: Array  # of the Lagrangian
    scale: Array  # in which its diagonal is about 1, so that only flat directions are singular
    normal: Array  # the move that changes each active residual by 1
    along: Array  # the projection onto the moves that change none, in units of `scale`

    @classmethod
    def at(cls, x: Array, evaluator: Evaluator, held: Array, active: Array, width: Array) -> Self:
        """For these held variables and active constraints."""
        gradient, jacobian = (along_x(f)(x, evaluator) for f in (objective, residuals))
        rows = jnp.where(active[:, None] & ~held, jacobian, 0)
        pull = jnp.where(held, 0, gradient)
        multipliers = -pull @ _right_inverse(rows, width)
        hessian = along_x(along_x(lagrangian))(x, evaluator, multipliers, active)
        hessian = jnp.where(held[:, None] | held, jnp.nan_to_num(hessian), hessian)
        sizes = jnp.where(held, 0, (jnp.abs(jnp.diag(hessian)) * width + jnp.abs(pull)) * width)
        least = jnp.nan_to_num(jnp.where(sizes > 0, sizes, jnp.inf).min(), posinf=1)
        scale = lax.stop_gradient(jnp.where(held, 0, width / jnp.sqrt(jnp.maximum(sizes, least))))
        normal, unit = _right_inverse(rows, scale), jnp.where(held, 1, scale)
        along = jnp.diag(~held).astype(x.dtype) - (normal / unit[:, None]) @ (rows * scale)
        values = objective(x, evaluator), gradient, residuals(x, evaluator), jacobian
        return cls(*values, multipliers, hessian, scale, normal, along)

    @property
    def curvature(self) -> Array:
        """The Hessian along the active constraints, in units of ``scale``; and 1 across them."""
        along, scaled = self.along, self.scale[:, None] * (self.hessian * self.scale)
        return along @ scaled @ along + jnp.eye(len(along), dtype=along.dtype) - along

    def slope(self, active: Array, multipliers: Array) -> Array:
        """The Lagrangian's gradient, with these multipliers."""
        return self.gradient + multipliers @ jnp.where(active[:, None], self.jacobian, 0)

    def onto(self, active: Array, moved: Array, change: Array) -> Array:
        """``moved``, and the shortest move of the rest that undoes a change of active residuals."""
        return moved - self.normal @ jnp.where(
            active, change + jnp.nan_to_num(self.jacobian) @ moved, 0
        )

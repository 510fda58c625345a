"""Levenberg and Marquardt's method in a box, and the covariance of its answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_FIRST_DAMPING = 1e-6  # small, because the start is the end of a search
_EASING, _STIFFENING = 3.0, 2.0  # Marquardt's factors, after a success and after a failure
_MOST_FAILURES = 60


class Point(NamedTuple):
    """A point with its residuals, and their Jacobian."""

    x: Array
    residuals: Array
    jacobian: Array


def _decomposed(jacobian: Array, used: Array) -> tuple[Array, ...]:
    """The SVD of the used columns, scaled to unit length so that units do not matter."""
    jacobian = jnp.where(used[None] & jnp.isfinite(jacobian), jacobian, 0)
    top = jnp.abs(jacobian).max(axis=0)
    top = jnp.where(top > 0, top, 1)
    lengths = top * jnp.maximum(jnp.linalg.norm(jacobian / top[None], axis=0), 1)
    padding = (0, max(0, jacobian.shape[1] - len(jacobian))), (0, 0)
    u, s, vt = jnp.linalg.svd(jnp.pad(jacobian / lengths[None], padding), full_matrices=False)
    return u[: len(jacobian)], s, vt, lengths


def refined(
    probe: Callable[[Array], Point],
    x: Array,
    box: tuple[Array, Array],
    free: Array,
    steps: int,
    loop: Any,
) -> Point:
    """The nearest minimum of the sum of squares. ``loop`` is ``lax.while_loop``, or its like."""
    eps = jnp.finfo(x.dtype).eps

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, damping, failures, count, _ = state
        slope = jnp.sum(point.jacobian * point.residuals[:, None], axis=0)
        used = free & ~jnp.where(slope > 0, point.x <= box[0], point.x >= box[1])
        u, s, vt, lengths = _decomposed(point.jacobian, used)
        parts = jnp.where(s > 10 * eps, jnp.sum(u * point.residuals[:, None], axis=0), 0)
        move = jnp.sum(vt * (parts * s / (s**2 + damping))[:, None], axis=0) / lengths
        trial = probe(jnp.clip(point.x - jnp.where(used, move, 0), *box))
        old, new = (jnp.sum(p.residuals**2) for p in (point, trial))
        better = new < old
        # It has ended if even a full Gauss-Newton step could gain no more than rounding hides.
        going = (jnp.sum(parts**2) > eps * old) & jnp.any(trial.x != point.x)
        return (
            jax.tree.map(lambda a, b: jnp.where(better, a, b), trial, point),
            jnp.where(better, jnp.maximum(damping / _EASING, eps**2), damping * _STIFFENING),
            jnp.where(better, 0, failures + 1),
            count + 1,
            going,
        )

    def going(state: tuple[Any, ...]) -> Array:
        return (state[2] < _MOST_FAILURES) & (state[3] < steps) & state[4]

    start = (
        probe(x),
        jnp.asarray(_FIRST_DAMPING, x.dtype),
        jnp.int32(0),
        jnp.int32(0),
        jnp.array(True),
    )
    return loop(going, step, start)[0]


def covariance(jacobian: Array, used: Array, accuracy: float) -> tuple[Array, Array]:
    """The inverse of JᵀJ, and J's condition number, for a Jacobian of this relative accuracy.

    A variable that is not used has NaNs, and one that the data cannot determine infinities.
    """
    _, s, vt, lengths = _decomposed(jacobian, used)
    sound = s > 10 * accuracy * s[0]
    root = vt * jnp.where(sound, 1 / s, 0)[:, None] / lengths[None]
    open_ = jnp.sum(jnp.where(sound[:, None], 0, vt**2), axis=0) > 10 * accuracy**0.5
    found = jnp.where(
        open_[:, None] | open_[None], jnp.inf, jnp.matmul(root.T, root, precision="highest")
    )
    condition = s[0] / jnp.where(sound, s, jnp.inf).min()
    return jnp.where(used[:, None] & used[None], found, jnp.nan), condition

"""Small dense quadratic programs, in a fixed number of steps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from jaxde.backend.tracing import scan

_STEPS = 24
_PARALLEL = 1e-6  # relative, by which the slopes of an equality's two sides may differ
_CENTRING = 0.1  # by which each step aims to shrink the duality gap
_TO_BOUNDARY = 0.995


def solve(hessian: Array, gradient: Array, A: Array, b: Array) -> tuple[Array, Array]:
    """The d that minimises d·hessian·d/2 + gradient·d with A d <= b, and the multipliers.

    A primal-dual interior point method, for rows of A and a gradient of about unit length. Its
    steps are regularised, so that constraints may be redundant, and those that contradict each
    other are met in the least-squares sense.
    """
    softness = float(jnp.finfo(b.dtype).eps) ** 0.6

    def step(point: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, ...], None]:
        d, slack, price = point
        centred = _CENTRING * jnp.mean(slack * price) / price
        # Infeasibility shrinks no faster than the gap, or a narrow band would inflate its prices.
        miss = (1 - _CENTRING) * (jnp.sum(A * d[None], axis=1) + slack - b) + centred - slack
        weight = 1 / (slack / price + softness)
        pull = jnp.sum(A * (price + weight * miss)[:, None], axis=0)
        normal = hessian + jnp.matmul(A.T, weight[:, None] * A, precision="highest")
        move = -cho_solve(cho_factor(normal), jnp.sum(hessian * d[None], axis=1) + gradient + pull)
        rise = weight * (jnp.sum(A * move[None], axis=1) + miss)
        growth = centred - slack - slack / price * rise
        fall = jnp.maximum(-growth / slack, -rise / price).max()
        length = _TO_BOUNDARY / jnp.maximum(fall, _TO_BOUNDARY)
        moved = d + length * move, slack + length * growth, price + length * rise
        sound = jnp.isfinite(move).all() & jnp.isfinite(fall)
        return tuple(
            jnp.where(sound, new, old) for new, old in zip(moved, point, strict=True)
        ), None

    start = jnp.zeros_like(gradient), jnp.maximum(jnp.abs(b), 1), jnp.ones_like(b)
    (d, _, price), _ = scan(step, start, length=_STEPS)  # type: ignore[arg-type]
    return d, price


def aimed(distances: Any, margins: Any, normals: Any, xp: Any = jnp) -> Any:
    """The distances beyond some walls, plus a margin each. ``normals`` have unit length, or are 0.

    Where two walls leave no room for their margins, as an equality's do, the aim lies between them.
    """
    mark = xp.sum(normals * xp.cos(xp.arange(normals.shape[1], dtype=normals.dtype))[None], axis=1)
    facing = xp.abs(mark[:, None] + mark[None]) < _PARALLEL * xp.abs(mark)[:, None]
    others = xp.where(facing, distances[None], -np.inf)
    other, margin = (
        others.max(axis=1, initial=-np.inf),
        xp.where(facing, margins[None], 0).max(axis=1, initial=0),
    )
    is_tight = distances + margins + other + margin > 0
    return xp.where(is_tight, (distances - other) / 2, distances + margins)

"""How good a set of points is as a front: by moocore for NumPy's arrays, and else in JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _area(points: Array, corner: Array) -> Array:
    """The hypervolume of points in two objectives that are sorted by the first."""
    heights = corner[1] - jax.lax.cummin(points[:, 1])
    return jnp.sum(jnp.diff(points[:, 0], append=corner[:1]) * heights)


def hypervolume(points: Any, corner: Any) -> Any:
    """The volume that the points dominate, up to the corner. With JAX, of 2 or 3 objectives."""
    if isinstance(points, np.ndarray):
        import moocore

        return moocore.hypervolume(np.minimum(points, corner), ref=corner) if len(points) else 0.0
    points = jnp.minimum(points, corner)
    points = points[jnp.argsort(points[:, 0])]
    if len(corner) == 2:
        return _area(points, corner)

    def section(level: Array) -> Array:
        above = (points[:, 2:] > level) & (jnp.arange(3) == 1)
        return _area(jnp.where(above, corner, points), corner)

    levels = jnp.sort(points[:, 2])
    return jnp.sum(jax.lax.map(section, levels) * jnp.diff(levels, append=corner[2:]))


def igd_plus(points: Any, targets: Any) -> Any:
    """The mean distance from a target to the nearest place that a point dominates."""
    if isinstance(points, np.ndarray):
        import moocore

        reached = points[(points < np.inf).all(axis=1)]
        return moocore.igd_plus(reached, targets) if len(reached) else np.inf

    def nearest(target: Array) -> Array:
        return jnp.min(jnp.sum(jnp.maximum(points - target, 0) ** 2, axis=1), initial=jnp.inf)

    return jnp.mean(jnp.sqrt(jax.vmap(nearest)(targets)))

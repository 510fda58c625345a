"""How good a set of points is as a front. Both measures take NumPy's arrays or JAX's."""

from types import ModuleType
from typing import Any

import jax
import numpy as np


def _area(points: Any, corner: Any, xp: ModuleType) -> Any:
    """Of points in two objectives that are sorted by the first."""
    second = points[:, 1]
    lowest = np.minimum.accumulate(second) if xp is np else jax.lax.cummin(second)
    return xp.sum(xp.diff(points[:, 0], append=corner[:1]) * (corner[1] - lowest))


def hypervolume(points: Any, corner: Any, xp: ModuleType) -> Any:
    """The volume that the points dominate, up to the corner. With JAX, of 2 or 3 objectives."""
    points = xp.minimum(points, corner)
    if len(corner) > 3:
        import moocore  # exact sweeps in many dimensions need compiled recursion

        return moocore.hypervolume(points, ref=corner) if len(points) else 0.0
    points = points[xp.argsort(points[:, 0])]
    if len(corner) == 2:
        return _area(points, corner, xp)

    def section(level: Any) -> Any:
        above = (points[:, 2:] > level) & (xp.arange(3) == 1)
        return _area(xp.where(above, corner, points), corner, xp)

    levels = xp.sort(points[:, 2])
    areas = np.array([*map(section, levels)]) if xp is np else jax.lax.map(section, levels)
    return xp.sum(areas * xp.diff(levels, append=corner[2:]))


def igd_plus(points: Any, targets: Any, xp: ModuleType) -> Any:
    """The mean distance from a target to the nearest place that a point dominates."""

    def nearest(target: Any) -> Any:
        return xp.min(xp.sum(xp.maximum(points - target, 0) ** 2, axis=1), initial=xp.inf)

    squares = np.array([*map(nearest, targets)]) if xp is np else jax.vmap(nearest)(targets)
    return xp.mean(xp.sqrt(squares))

"""Jacobians by differences, with steps that suit what the function shows, in JAX or in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxde.local.levenberg_marquardt import Box
from jaxde.numerics.differences import neighbours, slopes

Rows = Callable[[Any], Any]  # from points, one a row, to a row of values for each
_RATIO = 3.7  # between two steps that are tried. With a power of 2, rounding errors could agree
USELESS = 0.3  # the relative error from which a slope is none


def central(values: Rows, x: Any, steps: Any, box: Box, xp: Any) -> Any:
    """The slopes at one point, a row for each variable. No step leaves the box."""
    n, sides = len(x), (xp.minimum(x + steps, box.upper), xp.maximum(x - steps, box.lower))
    found = values(xp.concatenate([neighbours(x, side, xp.arange(n), n, xp) for side in sides]))
    return slopes(found[:n] - found[n:], sides[0] - sides[1], xp).T


def forward(values: Rows, x: Any, share: Any, box: Box, xp: Any) -> tuple[Any, Any]:
    """The values at some points, and rough slopes there. A step is this share of a variable."""
    (lanes, n), step = x.shape, share * xp.minimum(xp.abs(x) + 1e-3 * box.width, box.width)
    beside = xp.where(x + step <= box.upper, x + step, x - step)
    found = values(neighbours(x, beside, 1 + xp.arange(n), n + 1, xp).reshape(-1, n))
    found = found.reshape(n + 1, lanes, -1)
    return found[0], xp.swapaxes(slopes(found[1:] - found[:1], (beside - x).T, xp), 1, 2)


def calibrated(values: Rows, x: Any, box: Box, xp: Any, loop: Any) -> tuple[Any, Any]:
    """For each variable the best step, and the relative error of its slopes.

    Steps shrink from the size of the box. Where the slopes change least from one to the next, they
    are too short for the curvature and too long for the noise, whatever the units and the digits.
    """
    eps = float(np.finfo(x.dtype).eps)

    def size(rows: Any) -> Any:
        top = xp.abs(rows).max(axis=1)
        return top * xp.sqrt(xp.sum((rows / xp.where(top > 0, top, 1)[:, None]) ** 2, axis=1))

    def shorter(state: tuple[Any, ...]) -> tuple[Any, ...]:
        step, before, earlier, best, least, acts = state
        found = central(values, x, step, box, xp)
        change = size(found - before) / size(found)
        change = xp.where(change >= 0, change, np.inf)
        better = (error := xp.maximum(change, earlier)) < least
        best, least = xp.where(better, step * _RATIO, best), xp.where(better, error, least)
        return step / _RATIO, found, change, best, least, acts | (size(found) > 0)

    def going(state: tuple[Any, ...]) -> Any:
        shortest = 10 * eps * xp.maximum(xp.abs(x), eps * box.width)
        return xp.any((state[0] > shortest) & (state[4] > 10 * eps ** (2 / 3)))

    first, unknown = box.width / _RATIO, xp.full_like(x, np.inf)
    found = central(values, x, first, box, xp)
    start = first / _RATIO, found, unknown, first, unknown, size(found) > 0
    *_, best, least, acts = loop(going, shorter, start)
    return best, xp.where(acts, least, 0)

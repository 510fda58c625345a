"""The size of the noise where no ``sigma`` gives it. Each row of an array is one data set.

A robust scale follows neither the largest value nor the points that fit exactly.
"""

from typing import Any

import numpy as np

_QUARTILE = 0.6745  # the median size of a standard normal number


def median(values: Any, counted: Any, xp: Any, skipped: Any = 0) -> Any:
    """The median of the counted values, without so many of the lowest; 0 if there are none."""
    last = xp.maximum(counted.sum(axis=1) - 1, 0)
    middle, ranked = xp.clip((last + skipped) / 2, 0, last), xp.where(counted, values, np.inf)
    places = xp.stack([xp.floor(middle), xp.ceil(middle)], axis=1).astype(np.int32)
    two = xp.take_along_axis(xp.sort(ranked, axis=1), places, axis=1)
    return xp.where(counted.any(axis=1), xp.sum(two / 2, axis=1), 0)


def resolution(y: Any, present: Any, level: Any, xp: Any) -> Any:
    """The step to which readings round this level were rounded; 0 if they show none."""
    ranked = xp.sort(xp.where(present, y, np.inf), axis=1)
    gaps = xp.diff(ranked, axis=1)
    distinct = (gaps < np.inf) & (gaps > 8 * np.finfo(y.dtype).eps * xp.abs(ranked[:, :-1]))
    step = xp.min(gaps, axis=1, where=distinct, initial=np.inf)
    steps = xp.minimum(gaps / step[:, None], 100)  # a longer gap does not show whether it is whole
    whole = xp.all(~distinct | (xp.abs(steps - xp.round(steps)) < 0.01), axis=1)
    # The only gap in constant readings may be the one to a fill value.
    plausible = step < xp.where(level == 0, np.inf, 100 * xp.abs(level))
    return xp.where(whole & plausible, step, 0)


def roughness(y: Any, present: Any, level: Any, xp: Any) -> Any:
    """A guess at the noise before there is a fit, from readings in the order of their ``x``."""
    distances = xp.abs(y - level[:, None])
    spread = median(distances, present & (distances > 0), xp)
    is_flat = 2 * xp.sum(present & (distances == 0), axis=1) > present.sum(axis=1)
    spread = xp.where(is_flat & (level != 0), xp.minimum(spread, xp.abs(level)), spread)
    found = 1e-3 * xp.where(spread > 0, spread, xp.where(level == 0, 1, xp.abs(level)))
    if y.shape[1] < 3:
        return found
    bends = xp.abs(y[:, 2:] - 2 * y[:, 1:-1] + y[:, :-2])
    counted = present[:, 2:] & present[:, 1:-1] & present[:, :-2]
    return xp.maximum(found, median(bends, counted, xp) / _QUARTILE / 6**0.5)


def robust(misses: Any, reach: Any, present: Any, fitted: Any, step: Any, xp: Any) -> Any:
    """The standard deviation that the median miss implies, if so many were fitted to be small.

    ``reach`` is the model's distance from the readings' level, and ``step`` their resolution.
    """
    sizes = xp.abs(misses)
    found = median(sizes, present, xp, fitted)
    # A baseline that is exact, as one of zeros is, says nothing of the noise on a peak.
    raised = present & (reach > 1e-3 * xp.where(present, reach, 0).max(axis=1, keepdims=True))
    own = xp.where(raised.sum(axis=1) > 2 * fitted, median(sizes, raised, xp, fitted), 0)
    found = xp.where(found < 0.01 * own, own, found) / _QUARTILE
    # Readings that are one step off are no outliers, although most others fit exactly.
    beside = present & (xp.abs(sizes - step[:, None]) < 0.6 * step[:, None])
    return xp.maximum(found, xp.where(beside.sum(axis=1) > 1, 2 * step, 0))

"""Limits as written, rounded inwards to the float type of the search, and checked."""

from types import ModuleType
from typing import Any

import numpy as np
from jax.typing import DTypeLike

_X64 = 'Turn on x64, with jax.config.update("jax_enable_x64", True) and float64 bounds'


def refuse(wrong: Any, low: Any, high: Any, cause: str) -> None:
    """An error for the first variable at which ``wrong`` holds."""
    if wrong.any():
        i = int(np.argmax(wrong))
        raise ValueError(f"variable {i} has bounds ({low[i]:.12g}, {high[i]:.12g}): {cause}")


def nearest(corners: np.ndarray, dtype: Any) -> np.ndarray:
    """The nearest floats; infinite where those of this type end."""
    with np.errstate(over="ignore"):
        return corners.astype(dtype)


def _inwards(corners: np.ndarray, dtype: Any) -> np.ndarray:
    """Rows of lower and upper limits in turn. A fixed variable takes the nearest float."""
    sign = np.array([[1], [-1], [1], [-1]], dtype)
    wanted, tiny = sign * corners, np.finfo(dtype).tiny
    near = nearest(wanted, dtype)
    moved = np.where(
        (near < wanted) & np.isfinite(near), np.nextafter(near, dtype.type(np.inf)), near
    )
    # XLA reads a subnormal number as 0.
    moved = np.where((wanted > 0) & (moved < tiny), tiny, moved)
    fixed = np.repeat(corners[::2] == corners[1::2], 2, axis=0)
    return sign * np.where(fixed, near, moved)


def check(corners: np.ndarray, dtype: DTypeLike) -> None:
    """Refuse limits (lower, upper) and a start box (low, high) that make no sense."""
    lower, upper, low, high = corners
    with np.errstate(over="ignore", invalid="ignore"):
        endless = ~np.isfinite(nearest(high, dtype) - nearest(low, dtype))
    if not endless.any() and (corners[[0, 2, 3]] <= corners[[2, 3, 1]]).all():
        return
    for a, b in (lower, upper), (low, high):
        refuse(np.isnan(a) | np.isnan(b), a, b, "a bound cannot be NaN")
        refuse(
            nearest(a, dtype) > nearest(b, dtype),
            a,
            b,
            "they are reversed; give the lower one first",
        )
    advice = "give finite numbers, or jaxde.Bounds(lower, upper, start=(low, high))"
    refuse(endless, low, high, f"the range is infinite in {dtype}; {advice}")
    lower, upper, low, high = nearest(corners, dtype)
    refuse((low < lower) | (high > upper), low, high, "the start box must lie within the limits")


def with_margins(corners: Any, integral: Any, xp: ModuleType) -> Any:
    """Half a unit of margin gives the outermost integers as much room as the others."""
    ends = [xp.floor(a) + 0.5 if row % 2 else xp.ceil(a) - 0.5 for row, a in enumerate(corners)]
    return xp.where(integral, xp.stack(ends).astype(corners.dtype), corners)


def rounded(corners: np.ndarray, integral: Any, dtype: np.dtype) -> np.ndarray:
    """Corners that hold no float outside those written. A NaN, for a traced one, stays."""
    remedy = _X64 if dtype != np.float64 else "Shift or rescale the variable"
    written = corners
    if integral is not None:
        first, last = np.ceil(corners[2]), np.floor(corners[3])
        cause = "it must be an integer, but no integer lies between them"
        refuse(integral & (first > last), corners[2], corners[3], cause)
        reach = np.where(integral, np.fmax(np.abs(first), np.abs(last)), 0)
        skips = (reach > 2.0 ** (np.finfo(dtype).nmant + 1)) & (nearest(first, dtype) != last)
        skips |= integral & (nearest(first, dtype) != first) & np.isfinite(first)
        refuse(skips, corners[2], corners[3], f"{dtype} cannot hold these integers. {remedy}")
        corners = with_margins(corners, integral, np)
    found = _inwards(corners, dtype)
    refuse(
        found[0] > found[1],
        written[0],
        written[1],
        f"no {dtype} number lies between them. {remedy}",
    )
    # The start box only guides the search, so one that is too narrow becomes a point.
    found[2] = np.where(found[2] > found[3], found[3], found[2])
    found[2:] = np.where(
        found[2:] < found[0], found[0], np.where(found[2:] > found[1], found[1], found[2:])
    )
    return found

"""Bounds as users write them, and their translation into a search space."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core.space import Space
from jaxde.core.struct import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """Lower and upper limits, as arrays or as matching pytrees. ``x`` has their structure.

    Limits may be infinite if ``start=(low, high)`` gives a finite box for the first population.
    """

    lower: Any
    upper: Any
    start: tuple[Any, Any] | None = None


def _is_array(node: Any) -> bool:
    """A plain list or tuple of numbers is one array, not a pytree of scalars."""
    if type(node) not in (list, tuple):
        return False
    return all(
        np.isscalar(item)
        or getattr(item, "shape", None) == ()
        or (_is_array(item) and _is_array(node[0]) and len(item) == len(node[0]))
        for item in node
    )


def _leaves(tree: Any) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_array)
    return [(jnp if is_traced(leaf) else np).asarray(leaf) for leaf in leaves], structure


def _as_bounds(bounds: Any) -> Bounds:
    if isinstance(bounds, Bounds):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Bounds(bounds.lb, bounds.ub)
    advice = "bounds must be (low, high) pairs, one per variable, such as [(-5, 5)] * 3"
    try:
        pairs = (jnp if is_traced(bounds) else np).asarray(bounds)
    except (TypeError, ValueError):
        raise ValueError(f"{advice}; these differ in length") from None
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"{advice}, or jaxde.Bounds(lower, upper); got shape {pairs.shape}")
    return Bounds(pairs[:, 0], pairs[:, 1])


def _float_type(bounds: Any) -> np.dtype:
    given = [bounds.lb, bounds.ub] if hasattr(bounds, "lb") else jax.tree.leaves(bounds)
    floats = [
        leaf.dtype
        for leaf in given
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    dtype = jnp.result_type(*set(floats), float)
    if dtype.itemsize < 4:
        raise ValueError(f"bounds of dtype {dtype} are too coarse to search: use float32 or more")
    return dtype


def flatten(name: str, tree: Any, structure: Any, shapes: Any, dtype: Any) -> Any:
    """One vector from a pytree shaped like ``x``. A scalar stands for all of its entries."""
    leaves, found = _leaves(tree)
    if jax.tree_util.treedef_is_leaf(found) and leaves and leaves[0].ndim == 0:
        leaves = leaves * len(shapes)
    elif found != structure:
        raise ValueError(f"{name} must have the structure of x, {structure}, not {found}")
    xp = jnp if is_traced(leaves) else np
    for leaf, shape in zip(leaves, shapes, strict=True):
        if leaf.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold numbers, not {leaf!r}")
        if leaf.shape not in (shape, (), (1,)):
            raise ValueError(f"{name} has shape {leaf.shape} where x has shape {shape}")
    with np.errstate(over="ignore"):
        parts = [xp.broadcast_to(a, s or (1,)).ravel() for a, s in zip(leaves, shapes, strict=True)]
        return xp.concatenate(parts).astype(dtype)


def _refuse(wrong: Any, low: Any, high: Any, cause: str) -> None:
    if np.any(wrong):
        i = int(np.argmax(wrong))
        raise ValueError(f"variable {i} has bounds ({low[i]:g}, {high[i]:g}): {cause}")


def _check(lower: Any, upper: Any, low: Any, high: Any) -> None:
    for a, b in (lower, upper), (low, high):
        _refuse(np.isnan(a) | np.isnan(b), a, b, "a bound cannot be NaN")
        _refuse(a > b, a, b, "they are reversed; give the lower one first")
    with np.errstate(over="ignore", invalid="ignore"):
        endless = ~np.isfinite(high - low)
    advice = "give finite bounds, or jaxde.Bounds(lower, upper, start=(low, high))"
    _refuse(endless, low, high, f"the range is infinite in {low.dtype}; {advice}")
    _refuse((low < lower) | (high > upper), low, high, "the start box must lie within the limits")


def make_space(bounds: Any, integers: Any = None) -> Space:
    """Check the bounds, and flatten them."""
    given = _as_bounds(bounds)
    dtype = _float_type(bounds)
    if given.start is not None and len(given.start) != 2:
        raise ValueError("start must be one pair, (low, high), each shaped like x")
    corners = [given.lower, given.upper, *(() if given.start is None else given.start)]
    # The fullest corner gives x its shape: the others may be scalars.
    leaves, structure = max(
        map(_leaves, corners), key=lambda c: (c[1].num_nodes, sum(a.size + a.ndim for a in c[0]))
    )
    shapes = tuple(leaf.shape for leaf in leaves)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("bounds hold no variable: give one (low, high) pair per variable")
    flat = [flatten("a bound", corner, structure, shapes, dtype) for corner in corners]
    lower, upper, low, high = flat[:2] + flat[-2:]
    xp = jnp if is_traced((flat, integers)) else np
    if xp is np:
        _check(lower, upper, low, high)
    if integers is None:
        return Space(lower, upper, low, high, None, structure, shapes)

    whole = flatten("integers", integers, structure, shapes, None)
    if xp is np:
        if not np.isin(whole, (0, 1)).all():
            raise ValueError("integers must be booleans shaped like x, not indices")
        empty = (whole != 0) & (np.ceil(low) > np.floor(high))
        _refuse(empty, low, high, "it must be an integer, but no integer lies between them")
    whole = whole != 0
    # Half a unit of margin gives the outermost integers as much room as the others.
    lower, low = (xp.where(whole, xp.ceil(a) - 0.5, a) for a in (lower, low))
    upper, high = (xp.where(whole, xp.floor(a) + 0.5, a) for a in (upper, high))
    return Space(lower, upper, low, high, whole, structure, shapes)


def starting_points(space: Space, x0: Any) -> Any:
    """One point or several, as the rows of a matrix."""
    leaves, structure = _leaves(x0)
    if structure != space.structure and isinstance(x0, list | tuple):
        points = list(x0)
    elif leaves and leaves[0].ndim > len(space.shapes[0]):
        points = [structure.unflatten(list(row)) for row in zip(*leaves, strict=True)]
    else:
        points = [x0]
    if not points:
        raise ValueError("x0 is empty: give one point or several, or leave it out")
    rows = [flatten("x0", p, space.structure, space.shapes, space.dtype) for p in points]
    if is_traced((rows, space)):
        return jnp.clip(jnp.stack(rows), space.lower, space.upper)
    for row in rows:
        outside = ~((row >= space.lower) & (row <= space.upper) & np.isfinite(row))
        cause = f"x0 puts it outside them, at {row[np.argmax(outside)]:g}"
        _refuse(outside, space.lower, space.upper, cause)
    return np.stack(rows)

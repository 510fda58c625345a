"""Bounds and points that are given by name, checked and made into the search's numbers."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend.tracing import is_traced
from jaxde.core import capacity, inputs
from jaxde.core.types import BoundsLike, PyTree
from jaxde.variables.kinds import Choice, Integer, Kind, Real
from jaxde.variables.options import label


def _leaves(option: object) -> list[Any]:
    if not isinstance(option, Mapping | list | tuple):
        return [option]
    parts = option.values() if isinstance(option, Mapping) else option
    return [leaf for part in parts for leaf in _leaves(part)]


def _size(given: Any) -> int:
    """The numbers that a variable stands for, at least."""
    if isinstance(given, Real):
        return max(
            int(np.prod(given.shape, dtype=float)),
            inputs.size_of(given.low),
            inputs.size_of(given.high),
        )
    return max(map(inputs.size_of, given), default=1) if _is_pair(given) else 1


def _choice(name: str, given: Choice) -> tuple[Kind, Any, Any]:
    if not isinstance(given.options, tuple) or not given.options:
        raise ValueError(
            f"the Choice {name} needs a list of at least one option, such as ['a', 'b'], not "
            f"{given.options!r}"
        )
    parts = (part for option in given.options for part in _leaves(option))
    if any(isinstance(part, Real | Choice) for part in parts):
        raise ValueError(
            f"the Choice {name} has a variable among its options, which would not be searched: "
            "give that variable a name of its own beside the Choice"
        )
    # By a hash of each, so that neither the order given nor the options' sizes guide the search.
    hashes = [hashlib.sha256(label(option).encode()).digest() for option in given.options]
    order = tuple(sorted(range(len(hashes)), key=hashes.__getitem__))
    return Kind(name, True, options=given.options, order=order), 0, len(order) - 1


def _range(name: str, given: Real) -> tuple[Kind, Any, Any]:
    integral, xp = isinstance(given, Integer), jnp if is_traced((given.low, given.high)) else np
    sides = [a if is_traced(a) else inputs.exact(name, a) for a in (given.low, given.high)]
    try:
        shape = np.broadcast_shapes(given.shape, *map(np.shape, sides))
    except (TypeError, ValueError):
        raise ValueError(
            f"the limits of {name} do not fit its shape, {given.shape!r}: give numbers, or arrays "
            "of that shape"
        ) from None
    low, high = (
        xp.broadcast_to(a if is_traced(a) or xp is np else a.astype(float), shape) for a in sides
    )
    if xp is np:
        first, last = (np.ceil(low), np.floor(high)) if integral else (low, high)
        for wrong, cause in [
            (~np.isfinite(low + high), "give finite numbers"),
            (low > high, "they are reversed; give the lower one first"),
            (first > last, "no integer lies between them; widen them"),
            (
                given.log & (first <= 0),
                "log=True needs positive ones; raise the lower one above 0, or drop log",
            ),
        ]:
            if np.any(wrong):
                raise ValueError(
                    f"the variable {name} has limits ({given.low}, {given.high}): {cause}"
                )
        low, high = first, last
    if not given.log:
        return Kind(name, integral), low, high
    margin, limits = 0.499 * integral, None if xp is jnp else (low, high)
    return Kind(name, integral, True, limits), xp.log(low - margin), xp.log(high + margin)


def _is_pair(node: object) -> bool:
    return isinstance(node, list | tuple) and not any(
        isinstance(a, Real | Choice | Mapping | list | tuple) for a in node
    )


def _plain(tree: object) -> Any:
    return (
        {key: _plain(value) for key, value in tree.items()} if isinstance(tree, Mapping) else tree
    )


def is_named(bounds: BoundsLike) -> bool:
    """Whether bounds are given by name or kind, and not as pairs or limits alone."""
    parts = bounds if isinstance(bounds, list | tuple) else [bounds]
    return any(isinstance(part, Real | Choice | Mapping) for part in parts)


class Named(NamedTuple):
    """Such bounds, leaf by leaf."""

    tree: Any
    kinds: tuple[Kind, ...]
    lower: tuple[Any, ...]
    upper: tuple[Any, ...]
    arrays: list[Any]  # as they were given; they decide the precision


def translated(bounds: BoundsLike) -> Named:
    """Check them. An error names the variable."""
    leaves, tree = jax.tree.flatten_with_path(
        _plain(bounds), is_leaf=lambda a: a is None or _is_pair(a)
    )
    capacity.require_variables(sum(_size(given) for _, given in leaves))
    found, arrays = [], []
    for path, given in leaves:
        name = repr(jax.tree_util.keystr(path, simple=True, separator=".") or "x")
        if not isinstance(given, Real | Choice):
            if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != 2:
                raise ValueError(
                    f"the variable {name} must be a pair (low, high), a jaxde.Real, an Integer or "
                    f"a Choice, not {given!r}"
                )
            low, high = (math.inf if side is None else side for side in given)
            is_switch = all(isinstance(side, bool | np.bool_) for side in given)
            given = Choice(dict.fromkeys(map(bool, given))) if is_switch else Real(low, high)
        found.append(_choice(name, given) if isinstance(given, Choice) else _range(name, given))
        arrays += [] if isinstance(given, Choice) else [given.low, given.high]
    if not found:
        raise ValueError("bounds hold no variable: give one, such as {'radius': (0, 5)}")
    kinds, lower, upper = zip(*found, strict=True)
    return Named(tree, kinds, lower, upper, arrays)


def encoded(tree: PyTree, kinds: tuple[Kind, ...], x0: PyTree) -> list[Any]:
    """The search's numbers for each leaf of one point, or of several along a leading axis."""
    try:
        values = tree.flatten_up_to(_plain(x0))
    except (ValueError, TypeError):
        if isinstance(x0, list | tuple) and x0 and all(isinstance(a, Mapping | list) for a in x0):
            points = [encoded(tree, kinds, point) for point in x0]
            return [(jnp if is_traced(a) else np).stack(a) for a in zip(*points, strict=True)]
        names = ", ".join(kind.name for kind in kinds)
        raise ValueError(
            f"x0 must give a value for each of {names}, and no other: got {x0!r}"
        ) from None
    return [
        (jnp if is_traced(a) else np).asarray(kind.encoded(a))
        for kind, a in zip(kinds, values, strict=True)
    ]

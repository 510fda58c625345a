"""The gate for numbers that users give us, in whatever container and type."""

import math
import numbers
from collections.abc import Iterator, ValuesView
from decimal import Decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend.tracing import is_traced

EXACT = np.longdouble  # holds every int64 where the platform allows, and so every limit as written
_LONG = 1000  # entries


def materialised(value: object) -> Any:
    """An iterator such as ``zip`` as a list; anything else as it is."""
    return list(value) if isinstance(value, Iterator | ValuesView | range) else value


def is_array(node: Any) -> bool:
    """A plain list or tuple of numbers is one array, not a pytree of scalars."""
    if type(node) not in (list, tuple):
        return False
    return all(
        np.isscalar(item)
        or getattr(item, "shape", None) == ()
        or (is_array(item) and is_array(node[0]) and len(item) == len(node[0]))
        for item in node
    )


def by_label(given: Any) -> dict[Any, Any] | None:
    """The entries of a dict, a named tuple, a record, or a series or frame of pandas; else None."""
    if hasattr(given, "_asdict"):
        return dict(given._asdict())
    if names := getattr(getattr(given, "dtype", None), "names", None):
        return {name: given[name] for name in names}
    if hasattr(given, "keys"):
        if len(set(keys := list(given.keys()))) < len(keys):
            raise ValueError(f"the labels {keys} must differ")
        return {key: given[key] for key in keys}
    return None


def size_of(tree: object) -> int:
    """About how many numbers a pytree holds, found without going through a long list."""

    def is_long(node: object) -> bool:
        return isinstance(node, list | tuple | range) and len(node) > _LONG

    return sum(
        len(leaf) * size_of(leaf[0]) if is_long(leaf) else math.prod(getattr(leaf, "shape", ()))
        for leaf in jax.tree.leaves(tree, is_leaf=is_long)
    )


def _scalar(name: str, item: object) -> Any:
    if isinstance(item, Decimal):
        return EXACT(str(item))
    if isinstance(item, numbers.Rational):
        return EXACT(int(item.numerator)) / EXACT(int(item.denominator))
    if hasattr(item, "__float__") and not isinstance(item, str | numbers.Complex):
        return float(item)
    if isinstance(item, numbers.Real):
        return item
    raise ValueError(f"{name} must hold numbers, not {item!r}")


def exact(name: str, value: object) -> np.ndarray:
    """Concrete real numbers as a NumPy array, with nothing rounded away. A masked one is NaN."""
    array = np.asarray(value := materialised(value))
    if array.dtype.kind in "biuf":
        array = array.astype(EXACT)
    elif jnp.issubdtype(array.dtype, jnp.floating):  # bfloat16 and its kin
        array = array.astype(float).astype(EXACT)
    else:
        items = np.array(value, object)
        array = np.array([_scalar(name, item) for item in items.flat], EXACT).reshape(items.shape)
    return np.where(value.mask, np.nan, array) if isinstance(value, np.ma.MaskedArray) else array


def reals(name: str, value: Any, dtype: Any = float) -> Any:
    """Real numbers, traced or not, as an array of the nearest floats."""
    if is_traced(value):
        return jnp.asarray(value, dtype)
    with np.errstate(over="ignore"):
        return exact(name, value).astype(dtype)


def leaves(name: str, tree: object) -> tuple[list[Any], Any]:
    """The arrays of a pytree and its structure. Those that hold a traced number stay as given."""
    found, structure = jax.tree.flatten_with_path(materialised(tree), is_leaf=is_array)
    arrays = []
    for path, leaf in found:
        try:
            arrays.append(leaf if is_traced(leaf) else exact(name, leaf))
        except ValueError as error:
            if not path:
                raise
            raise ValueError(
                f"{error}, at the leaf {jax.tree_util.keystr(path)}. Set what is not "
                "searched to None, as equinox.partition does, and put it back in the objective"
            ) from None
    return arrays, structure


def shape_of(leaf: object) -> tuple[int, ...]:
    """The shape of what ``leaves`` gives."""
    if isinstance(leaf, list | tuple):
        return (len(leaf), *shape_of(leaf[0]))
    return tuple(getattr(leaf, "shape", ()))


def untraced(leaf: object) -> np.ndarray:
    """What is known of a leaf before the program runs: NaN stands for each traced number."""
    if isinstance(leaf, np.ndarray):
        return leaf
    known = jax.tree.map(lambda a: np.full(a.shape, np.nan) if is_traced(a) else a, leaf)
    return exact("a bound", known)

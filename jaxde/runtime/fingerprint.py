"""Hashes of the data inside users' objects, by which a checkpoint knows its job."""

import dataclasses
import types
from typing import Any

import jax
import numpy as np

from jaxde.core.files import digest
from jaxde.core.modules import is_users

_DEPTH = 6


def _attributes(thing: Any) -> dict[str, Any]:
    record = dataclasses.is_dataclass(thing) or isinstance(thing, types.SimpleNamespace)
    if isinstance(thing, type) or not (record or is_users(type(thing).__module__)):
        return {}
    slots = [name for cls in type(thing).__mro__ for name in vars(cls).get("__slots__", ())]
    return {name: getattr(thing, name, None) for name in (*getattr(thing, "__dict__", ()), *slots)}


def _numbers(thing: Any, depth: int) -> list[Any]:
    """Text is left out: a path or a name often differs between two processes of one job."""
    if isinstance(thing, jax.Array | np.ndarray | np.number | np.bool_ | int | float):
        return [thing]
    if hasattr(thing, "select_dtypes"):  # a data frame
        return [np.asarray(thing.select_dtypes("number"))]
    if hasattr(thing, "to_numpy"):
        return [np.asarray(thing)]
    if not isinstance(thing, list | tuple):
        thing = list((thing if isinstance(thing, dict) else _attributes(thing)).values())
    return [number for item in thing for number in _numbers(item, depth - 1)] if depth else []


def inside_objects(args: Any) -> dict[str, str]:
    """A hash for each attribute of those objects in ``args`` that ``digest`` cannot see into."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(args):
        parts = {f".{name}": part for name, part in _attributes(leaf).items()}
        for name, part in ({"": leaf} if hasattr(leaf, "to_numpy") else parts).items():
            found[f"args{jax.tree_util.keystr(path)}{name}"] = digest(_numbers(part, _DEPTH))
    return found

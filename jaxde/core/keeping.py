"""Results as plain data: for JSON, and for a file that needs no pickle."""

import dataclasses
import enum
import math
import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend.tracing import is_traced
from jaxde.core import files

_SIMPLE = type(None), bool, int, float, str


def _children(node: Any) -> dict[Any, Any] | None:
    """Those of a container, by the names that the user knows them by."""
    if isinstance(node, Mapping):
        return dict(node)
    if jax.tree_util.all_leaves([node]):
        is_record = dataclasses.is_dataclass(node) and not isinstance(node, type)
        return (
            {f.name: getattr(node, f.name) for f in dataclasses.fields(node)} if is_record else None
        )
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda part: part is not node)
    names = "key", "name", "idx"
    return {next(getattr(k, a) for a in names if hasattr(k, a)): part for (k,), part in pairs}


def plain(thing: Any, place: str) -> Any:
    """Made of dicts, lists, tuples, NumPy's arrays, numbers, text and None alone.

    Any other container becomes a dict, and a function, a class or an enum's member its name.
    ``place`` names the thing in an error.
    """
    if type(thing) in _SIMPLE:
        return thing
    if type(thing) in (list, tuple):
        return type(thing)(plain(part, place) for part in thing)
    if isinstance(thing, jax.Array) and is_traced(thing):
        raise TypeError("a result has no numbers inside jit, vmap or grad: return it first")
    if isinstance(thing, jax.Array) and not isinstance(thing.dtype, np.dtype):
        thing = jax.random.key_data(thing)
    if isinstance(thing, jax.Array | np.ndarray | np.generic | complex):
        if (array := np.asarray(thing)).dtype == object:
            return np.frompyfunc(lambda part: plain(part, place), 1, 1)(array)
        if array.dtype.hasobject:  # NumPy would pickle such records
            return plain(array.tolist(), place)
        is_short = array.dtype.kind not in "fc" and jnp.issubdtype(array.dtype, jnp.floating)
        return array.astype(np.float32) if is_short else array  # such as bfloat16
    if isinstance(thing, enum.Enum):
        return thing.name
    if (children := _children(thing)) is not None:
        keys = [key.item() if isinstance(key, np.generic) else key for key in children]
        return dict(zip(plain(keys, place), plain([*children.values()], place), strict=True))
    if isinstance(thing, os.PathLike) or (callable(thing) and hasattr(thing, "__name__")):
        return os.fsdecode(thing) if isinstance(thing, os.PathLike) else thing.__name__
    raise TypeError(
        f"{place} holds a {type(thing).__name__}, which is no array, number or text: put plain "
        f"data in its place first, as in result.replace({place}=...)"
    )


def for_json(fields: dict[str, Any]) -> dict[str, Any]:
    """With lists for arrays, and None for NaN and infinity, which JSON lacks."""

    def converted(thing: Any) -> Any:
        if isinstance(thing, np.ndarray):
            return converted((thing.astype(str) if thing.dtype.kind in "MmS" else thing).tolist())
        if isinstance(thing, list | tuple):
            return [*map(converted, thing)]
        if isinstance(thing, dict):
            return {k if type(k) in _SIMPLE else str(k): converted(a) for k, a in thing.items()}
        if isinstance(thing, complex):
            return converted({"real": thing.real, "imag": thing.imag})
        return None if isinstance(thing, float) and not math.isfinite(thing) else thing

    return {name: converted(plain(value, name)) for name, value in fields.items()}


def save(path: str | os.PathLike[str], kind: str, fields: dict[str, Any]) -> None:
    """Write the fields of a result of this kind, as ``docs/formats.md`` describes."""
    arrays: dict[str, np.ndarray] = {}

    def packed(thing: Any) -> Any:
        if isinstance(thing, np.ndarray) and thing.dtype == object:
            return {"objects": [*map(packed, thing.flat)], "shape": thing.shape}
        if isinstance(thing, np.ndarray):
            arrays[name := f"array.{len(arrays)}"] = thing
            return {"array": name}
        if isinstance(thing, dict):
            return {"dict": [[packed(key), packed(part)] for key, part in thing.items()]}
        if isinstance(thing, list | tuple):
            return {type(thing).__name__: [*map(packed, thing)]}
        return thing

    header = {"class": kind, "fields": {k: packed(plain(a, k)) for k, a in fields.items()}}
    files.save(files.resolved(path), "result", header, arrays)


def unpacked(thing: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A field as ``save`` was given it, from its entry in the header."""
    match thing:
        case {"array": name}:
            return arrays[name][()]
        case {"dict": pairs}:
            return {unpacked(key, arrays): unpacked(part, arrays) for key, part in pairs}
        case {"list": parts}:
            return [unpacked(part, arrays) for part in parts]
        case {"tuple": parts}:
            return tuple(unpacked(part, arrays) for part in parts)
        case {"objects": parts, "shape": shape}:
            return np.fromiter((unpacked(part, arrays) for part in parts), object).reshape(shape)
    return thing

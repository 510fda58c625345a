"""Compiling nothing twice: the key of a program, and its way through the cache on disk.

A key is made without tracing the search. It covers jaxde's source instead, and so serves only
programs in which all code is ours, apart from users' functions that have been traced.
"""

import functools
import hashlib
import importlib.util
import inspect
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxde.backend import compiler, lasting
from jaxde.backend.fallback import LOG, or_plain
from jaxde.backend.program import Program
from jaxde.core.protocol import Algorithm
from jaxde.engine.packing import Packing
from jaxde.evaluate.traced.function import Unkeyed
from jaxde.storage import cache

T = TypeVar("T")

_PACKAGE = Path(__file__).parents[1]
_IMPORTED = time.time()


class _NoKey(Exception):
    """Something in a program cannot be known by another process."""


def _sources() -> list[Path]:
    """jaxde's files, unless one has changed since its code was loaded."""
    paths = sorted(_PACKAGE.rglob("*.py"))
    if not paths or any(path.stat().st_ctime > _IMPORTED for path in paths):
        raise _NoKey
    return paths


@functools.cache
def _source() -> str:
    total = hashlib.sha256()
    optax: Any = importlib.util.find_spec("optax")  # slow to import; this file has its version
    for path in *_sources(), Path(optax.origin):
        total.update(path.read_bytes())
    return total.hexdigest()


def _class_name(kind: type) -> str:
    if kind.__module__ != "builtins" and not kind.__module__.startswith("jaxde."):
        raise _NoKey
    if getattr(kind, "_calls_back", False):
        raise _NoKey
    for base in kind.__mro__ if issubclass(kind, Algorithm) else ():
        for method in filter(inspect.isfunction, vars(base).values()):
            if not method.__module__.startswith(("jaxde.", "dataclasses")):
                raise _NoKey  # somebody has patched it
    return f"{kind.__module__}.{kind.__qualname__}"


def _described(part: Any, derivatives: bool) -> Any:
    """In plain values, whose text is the same in every process."""
    if part is None or type(part) in (bool, int, float, str) or isinstance(part, np.dtype):
        return part
    if isinstance(part, Program):
        if (name := part.lasting_name(derivatives)) is None:
            raise _NoKey
        return name
    if isinstance(part, Unkeyed):
        return None
    if isinstance(part, Packing):
        return _described(part.description, derivatives)
    if isinstance(part, type):
        return _class_name(part)
    if isinstance(part, jax.tree_util.PyTreeDef):
        return _described((part.node_data(), part.children()), derivatives)
    if isinstance(part, tuple | list):
        return _class_name(type(part)), [_described(item, derivatives) for item in part]
    raise _NoKey


def _key(parts: object, devices: Sequence[Any], derivatives: bool) -> str | None:
    try:
        whole = _described(parts, derivatives), _source(), lasting.environment(devices)
    except _NoKey:
        return None
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def recalled(
    make: Callable[[], T], parts: object, devices: Sequence[Any], derivatives: bool = False
) -> T:
    """What ``make`` compiles, from the disk if it is there.

    It must follow from ``parts``: plain values, dtypes and the structures of pytrees. With
    ``derivatives`` it may differentiate the programs in those.
    """
    place = cache.folder() if jax.process_count() == 1 else None
    keyed = functools.partial(_key, parts, devices, derivatives)
    if place is None or (key := or_plain("the cache", keyed, lambda: None)) is None:
        return make()
    if (data := cache.read(place, key)) is not None:
        try:
            return lasting.from_bytes(data, devices)
        except Exception as error:
            LOG.debug("compiling again what the cache could not load: %r", error)
    with compiler.kept_by_us():
        made = make()
    try:
        _sources()  # a module that was imported only now may be newer than the key
        cache.write(place, key, lasting.as_bytes(made))
    except Exception as error:
        LOG.debug("not storing a program: %r", error)
    return made

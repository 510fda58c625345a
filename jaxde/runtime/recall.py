"""Compiling nothing twice: the key of a program, and its way through the cache on disk.

A key is made without tracing the search. It covers jaxde's source instead, that of a user's
algorithm, and users' functions as they have been traced.
"""

import functools
import hashlib
import importlib.util
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxde.backend import compiler, lasting, layout
from jaxde.backend.fallback import LOG, or_plain
from jaxde.backend.program import Program
from jaxde.core.protocol import Algorithm
from jaxde.core.pytrees import Unkeyed
from jaxde.engine.packing import Packing
from jaxde.runtime.sources import NoKey, Reader, require_unpatched
from jaxde.storage import cache

T = TypeVar("T")

_PACKAGE = Path(__file__).parents[1]
_IMPORTED = time.time()


def _sources() -> list[Path]:
    """jaxde's files, unless one has changed since its code was loaded."""
    paths = sorted(_PACKAGE.rglob("*.py"))
    if not paths or any(path.stat().st_ctime > _IMPORTED for path in paths):
        raise NoKey
    return paths


@functools.cache
def _source() -> str:
    total = hashlib.sha256()
    optax: Any = importlib.util.find_spec("optax")  # slow to import; this file has its version
    for path in *_sources(), Path(optax.origin):
        total.update(path.read_bytes())
    return total.hexdigest()


def _is_users_algorithm(kind: type) -> bool:
    return issubclass(kind, Algorithm) and not kind.__module__.startswith("jaxde.")


def _class(kind: type) -> Any:
    if kind.__module__ == "builtins" or kind.__module__.startswith("jaxde."):
        require_unpatched(kind)
        return f"{kind.__module__}.{kind.__qualname__}"
    if not _is_users_algorithm(kind) or not layout.IS_KEYED:
        raise NoKey
    return Reader()(kind)


def _described(part: Any, derivatives: bool) -> Any:
    """In plain values, whose text is the same in every process."""
    if part is None or type(part) in (bool, int, float, str) or isinstance(part, np.dtype):
        return part
    if isinstance(part, Program):
        if (name := part.lasting_name(derivatives)) is None:
            raise NoKey
        return name
    if isinstance(part, Unkeyed):
        return None
    if isinstance(part, Packing):
        return _described(part.description, derivatives)
    if isinstance(part, type):
        return _class(part)
    if isinstance(part, jax.tree_util.PyTreeDef):
        if (node := part.node_data()) and _is_users_algorithm(node[0]):
            node = node[0], [*map(Reader(), node[1])]  # static parameters could be data
        return _described((node, part.children()), derivatives)
    if isinstance(part, tuple | list):
        return _class(type(part)), [_described(item, derivatives) for item in part]
    raise NoKey


def _key(parts: object, devices: Sequence[Any], derivatives: bool) -> str | None:
    try:
        whole = _described(parts, derivatives), _source(), lasting.environment(devices)
    except NoKey:
        return None
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def recalled(
    make: Callable[[], T],
    parts: object,
    devices: Sequence[Any],
    derivatives: bool = False,
    meanwhile: Callable[[T], object] = id,
) -> T:
    """What ``make`` compiles, from the disk if it is there.

    It must follow from ``parts``: plain values, dtypes and the structures of pytrees. With
    ``derivatives`` it may differentiate the programs in those. ``meanwhile`` is ``from_bytes``'s.
    """
    place = cache.folder() if jax.process_count() == 1 else None
    keyed = functools.partial(_key, parts, devices, derivatives)
    if place is None or (key := or_plain("the cache", keyed, lambda: None)) is None:
        return make()
    if (data := cache.read(place, key)) is not None:
        try:
            return lasting.from_bytes(data, devices, meanwhile)
        except Exception as error:
            LOG.debug("compiling again what the cache could not load: %r", error)
    with compiler.kept_by_us(), layout.afresh(key):
        made = make()
    try:
        _sources()  # a module that was imported only now may be newer than the key
        cache.write(place, key, lasting.as_bytes(made))
    except Exception as error:
        LOG.debug("not storing a program: %r", error)
    return made

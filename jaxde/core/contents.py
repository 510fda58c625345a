"""What a function or an object consists of, as hashes that are the same in any process.

They cover the user's own code with all that it names, and the data in it. An installed library's
code is known by its name. Files that the code reads are not seen.
"""

import dis
import functools
import hashlib
import numbers
import os
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxde.core.modules import OF_ALGORITHMS, is_users, names_in

_LITERALS = str, bytes, numbers.Number, np.generic, range, os.PathLike, type(None)
_DEEPEST, _DEEPEST_IN_LIBRARIES = 40, 2
_BOOKKEEPING = "__dict__", "__weakref__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl"

Parts = dict[str, Any]


def _hashed(*parts: str | bytes) -> str:
    data = (part.encode(errors="replace") if isinstance(part, str) else part for part in parts)
    return hashlib.sha256(b"\0".join(data)).hexdigest()[:16]


def _operations(code: types.CodeType) -> str:
    """Without its name, its lines and its docstring."""

    def shown(operand: Any) -> str:
        if isinstance(operand, types.CodeType):
            return _operations(operand)
        return repr(sorted(map(repr, operand)) if isinstance(operand, frozenset) else operand)

    return _hashed(*(f"{op.opname} {shown(op.argval)}" for op in dis.get_instructions(code)))


def _is_users_function(thing: object) -> bool:
    return isinstance(thing, types.FunctionType) and is_users(thing.__globals__.get("__name__", ""))


def _is_filled(cell: types.CellType) -> bool:
    return cell != types.CellType()  # which does not compare what it holds


def _named_by(fun: types.FunctionType) -> Parts:
    """Its defaults, its closure, and the globals that it names, also in the user's modules."""
    names = sorted(names_in(fun.__code__))
    found: Parts = {"(defaults)": (fun.__defaults__, fun.__kwdefaults__)}
    found |= {name: fun.__globals__[name] for name in names if name in fun.__globals__}
    for name, cell in zip(fun.__code__.co_freevars, fun.__closure__ or (), strict=True):
        found |= {name: cell.cell_contents} if _is_filled(cell) else {}
    modules = [(name, a) for name, a in found.items() if isinstance(a, types.ModuleType)]
    seen = set()
    for path, module in modules:  # which grows
        if module not in seen and (is_users(module.__name__) or hasattr(module, "__path__")):
            seen.add(module)
            inner = {f"{path}.{name}": vars(module)[name] for name in names if name in vars(module)}
            modules += [(name, a) for name, a in inner.items() if isinstance(a, types.ModuleType)]
            found |= inner if is_users(module.__name__) else {}
    return {name: part for name, part in found.items() if not name.startswith("__")}


def attributes(thing: object) -> Parts:
    """An object's own attributes, those in slots too."""
    slots = [name for cls in type(thing).__mro__ for name in vars(cls).get("__slots__", ())]
    return {name: getattr(thing, name, None) for name in (*getattr(thing, "__dict__", ()), *slots)}


def _opened(thing: Any) -> tuple[str, Parts]:
    """A text for the thing itself, and what it holds."""
    kind = type(thing).__qualname__
    if isinstance(thing, _LITERALS):
        return repr(thing), {}
    if isinstance(thing, np.ndarray | jax.Array):
        is_key = jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(thing) if is_key else thing)
        if array.dtype == object:
            return str(array.shape), {"": array.tolist()}
        return _hashed(str((array.shape, array.dtype)), array.tobytes()), {}
    if isinstance(thing, set | frozenset):
        return _hashed(*sorted(map(digest, thing))), {}
    if isinstance(thing, list | tuple):
        if all(isinstance(item, _LITERALS) for item in thing):
            return _hashed(repr(thing)), {}
        return str(len(thing)), {f"[{i}]": item for i, item in enumerate(thing)}
    if isinstance(thing, Mapping) and thing is not os.environ:
        items = {f"[{digest(key)[:8]}]": item for key, item in thing.items()}
        return _hashed(*sorted(items)), items
    if _is_users_function(thing):
        return _operations(thing.__code__), _named_by(thing)
    if isinstance(thing, type) and is_users(thing.__module__):
        own = {name: a for name, a in vars(thing).items() if name not in _BOOKKEEPING}
        return kind, {name: a for name, a in own.items() if name != "__module__"} | {
            "(bases)": thing.__bases__
        }
    if isinstance(thing, types.ModuleType | type):
        return thing.__name__, {}
    if isinstance(thing, types.FunctionType):  # a library's, which may wrap one of the user's
        cells = [c.cell_contents for c in thing.__closure__ or () if _is_filled(c)]
        return thing.__qualname__, {"()": [a for a in cells if callable(a)]}
    if isinstance(thing, functools.partial):
        return kind, {"()": (thing.func, thing.args, thing.keywords)}
    if isinstance(thing, types.MethodType):
        return kind, {"()": (thing.__func__, thing.__self__)}
    if isinstance(thing, property):
        return kind, {"()": thing.fget}
    if hasattr(type(thing), "to_numpy"):
        return kind, {"()": (np.asarray(thing), [*map(str, getattr(thing, "columns", ()))])}
    if is_users(module := type(thing).__module__):
        return kind, attributes(thing) | {"(class)": type(thing)}
    if hasattr(thing, "__wrapped__"):
        return kind, {"()": thing.__wrapped__}
    # The standard library's other objects, such as locks and loggers, change no value.
    is_inert = module.partition(".")[0] in sys.stdlib_module_names and module != "types"
    return f"{kind} {getattr(thing, '__name__', '')}", {} if is_inert else attributes(thing)


def _walk(thing: Any, path: str, foreign: int, seen: dict[int, Any]) -> Iterator[tuple[str, str]]:
    """``seen`` holds the way to each thing that was opened, and keeps it alive."""
    if id(thing) in seen:
        yield path, seen[id(thing)][0]
        return
    text, parts = _opened(thing)
    yield path, _hashed(text)
    if parts:  # numbers and texts may or may not be shared, as Python likes
        seen[id(thing)] = _hashed(path), thing
    module = type(thing).__module__.partition(".")[0]
    foreign += not (
        is_users(type(thing).__module__) or module in (*sys.stdlib_module_names, "jaxde")
    )
    if foreign <= _DEEPEST_IN_LIBRARIES and path.count("/") < _DEEPEST:
        for name in sorted(parts):
            yield from _walk(parts[name], f"{path}/{name}", foreign, seen)


def of(thing: object) -> dict[str, str]:
    """A hash for each part, by the way to it."""
    return {_hashed(path): part for path, part in _walk(thing, "", 0, {})}


def digest(thing: object) -> str:
    """One hash for all parts."""
    return _hashed(*(text for pair in of(thing).items() for text in pair))


def steady(before: dict[str, str], thing: object) -> dict[str, str]:
    """Those earlier hashes that still hold. What a run changes, such as a counter, is no code."""
    now = of(thing)
    return {path: part for path, part in before.items() if now.get(path) == part}


def is_edited(stored: dict[str, str], now: dict[str, str]) -> bool:
    """Whether some part that was stored has changed since. One that is gone shows in its owner."""
    return any(now.get(path, part) != part for path, part in stored.items())


def patches() -> Parts:
    """The user's functions that have taken the place of our algorithms' own, as for an ablation."""
    modules = [module for name, module in [*sys.modules.items()] if name.startswith(OF_ALGORITHMS)]
    classes: list[Any] = [a for m in modules for a in vars(m).values() if isinstance(a, type)]
    return {
        f"{owner.__name__}.{name}": a
        for owner in classes + modules
        for name, a in vars(owner).items()
        if _is_users_function(a)
    }

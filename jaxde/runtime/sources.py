"""The code of a user's algorithm, as part of a key.

It is read as it was loaded, with all that it names, so a notebook's cell serves as well as a file.
Code that could learn anything from elsewhere, or that holds data, has no description.
"""

import builtins
import collections
import dis
import functools
import inspect
import itertools
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

from jaxde.backend.lasting import is_round
from jaxde.core.pytrees import Struct

_MOST_NUMBERS = 8  # in a tuple. More would be a table of data
_OURS = "jaxde.core.", "jaxde.operators.", "jaxde.numerics.", "jaxde.algorithms."
# What only computes: the whole of some modules, and a part of others.
_WHOLE = "jax.numpy jax.numpy.linalg jax.lax jax.nn jax.random jax.tree jax.scipy.special math"
_READERS = "load", "fromfile", "save", "savez"
_PARTS = {
    "jax": "Array grad jit vmap",
    "numpy": "arange array asarray exp eye finfo float32 float64 full int32 linspace log ones sqrt "
    "uint32 zeros",
    "functools": "partial reduce",
    "builtins": "abs all any bool dict divmod enumerate float int isinstance len list map max min "
    "range reversed round slice sorted sum super tuple type zip AssertionError NotImplementedError "
    "TypeError ValueError",
}
_IMPURE = "IMPORT_NAME", "STORE_GLOBAL", "STORE_ATTR", "LOAD_NAME", "LOAD_BUILD_CLASS"
_OF_ANY_TUPLE = tuple(vars(collections.namedtuple("Empty", "")))


class NoKey(Exception):
    """Something in a program cannot be known by another process."""


@functools.cache
def _pure(modules: tuple[str, ...]) -> dict[int, str]:
    """The names of those functions and types, by their identity."""
    found = {}
    for module in modules:
        members = vars(sys.modules[module])
        for name in _PARTS[module].split() if module in _PARTS else sorted(members):
            if callable(members[name]) and name not in _READERS and name[0] != "_":
                found[id(members[name])] = f"{module}.{name}"
    return found


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _named(function: FunctionType) -> Iterator[object]:
    """The globals that it reads; for a module, the member that it takes."""
    for code in _codes(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        if any(step.opname in _IMPURE for step in steps) or any("__" in n for n in code.co_names):
            raise NoKey
        for index, step in enumerate(steps):
            if step.opname == "LOAD_GLOBAL":
                value = (vars(builtins) | function.__globals__).get(step.argval)
                for later in itertools.takewhile(_takes_member, steps[index + 1 :]):
                    if isinstance(value, ModuleType):
                        value = getattr(value, later.argval, None)
                yield value


def _takes_member(step: dis.Instruction) -> bool:
    return step.opname in ("LOAD_ATTR", "LOAD_METHOD")


def _is_made(name: str, member: Any) -> bool:
    """Whether Python has put it into a class, as it does a dataclass's ``__init__``."""
    if not callable(member):
        return name.startswith("__") and not isinstance(member, classmethod | property)
    code = getattr(inspect.unwrap(member), "__code__", None)
    by_dataclass = code and code.co_qualname.startswith("__create_fn__")
    return bool(by_dataclass or name.startswith(("__annotate", "__replace")))


def _written(kind: type) -> list[tuple[str, object]]:
    """The other members."""
    members = {name: a for name, a in vars(kind).items() if not _is_made(name, a)}
    if fields := members.get("_fields"):
        defaults = tuple(members["_field_defaults"].items())
        members = {n: a for n, a in members.items() if n not in (*_OF_ANY_TUPLE, *fields)}
        members["_fields"] = fields, defaults
    return list(members.items())


class Reader:
    """Describes classes and what they refer to in plain values, each thing once."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, object]] = {}
        self._library = _pure(tuple(m for m in (*_WHOLE.split(), *_PARTS) if m in sys.modules))

    def __call__(self, thing: Any) -> Any:
        if thing is None or thing is ... or type(thing) in (bool, str):
            return thing
        if type(thing) in (int, float) and is_round(thing):
            return thing
        if type(thing) is tuple and sum(not isinstance(a, str) for a in thing) <= _MOST_NUMBERS:
            return [*map(self, thing)]
        if id(thing) in self._library:
            return "library", self._library[id(thing)]
        if id(thing) in self._seen:
            return "again", self._seen[id(thing)][0]
        self._seen[id(thing)] = len(self._seen), thing
        return type(thing).__name__, self._parts(thing)

    def _parts(self, thing: Any) -> Any:
        if isinstance(thing, type):
            return self._class(thing)
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if isinstance(thing, CodeType):
            counts = thing.co_argcount, thing.co_posonlyargcount, thing.co_kwonlyargcount
            names = thing.co_names, thing.co_varnames, thing.co_freevars, thing.co_cellvars
            flow = thing.co_code, thing.co_exceptiontable, thing.co_flags
            return counts, names, flow, [*map(self, thing.co_consts)]
        if type(thing) in (staticmethod, classmethod):
            return self(thing.__func__)
        if type(thing) is property:
            return self(thing.fget)
        if type(thing) is slice:
            return self((thing.start, thing.stop, thing.step))
        raise NoKey

    def _function(self, function: FunctionType) -> Any:
        if (module := function.__globals__.get("__name__", "")).startswith(_OURS):
            if function.__closure__:
                raise NoKey
            return module, function.__qualname__
        defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        members = tuple(vars(function).items())
        return [*map(self, (function.__code__, defaults, members, *cells, *_named(function)))]

    def _class(self, kind: type) -> Any:
        name = f"{kind.__module__}.{kind.__qualname__}"
        if kind is object or kind.__module__.startswith(_OURS):
            require_unpatched(kind)
            return name
        if type(kind) is not type or not issubclass(kind, Struct | tuple):
            raise NoKey
        fields = getattr(kind, "__dataclass_fields__", {}).values()
        if any(callable(field.default_factory) for field in fields):
            raise NoKey
        members = [(key, self(member)) for key, member in _written(kind)]
        return name, [field.name for field in fields], members, self(kind.__bases__)


def require_unpatched(kind: type) -> None:
    """Refuse one of our algorithms if somebody has replaced a method of it."""
    for base in kind.__mro__ if issubclass(kind, Struct) else ():
        for method in filter(inspect.isfunction, vars(base).values()):
            if not method.__module__.startswith(("jaxde.", "dataclasses")):
                raise NoKey

"""Packing a function for workers, so that they see what the caller sees now.

Pickle names an importable function and leaves the rest to the worker's own import. That would
miss a global that the caller has set since, and pick up a file that it has not reloaded.
"""

import contextlib
import functools
import io
import os
import pickle
import platform
import random
import sys
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxde.core.modules import is_users
from jaxde.evaluate.host import remote

_GENERATORS = random.Random, np.random.Generator, np.random.RandomState
_PER_PROCESS = io.IOBase, *_GENERATORS


@functools.cache
def _by_value(fun: Callable[..., Any]) -> bytes:
    cloudpickle.register_pickle_by_value(remote)
    return cloudpickle.dumps(fun)


class Portable:
    """A function of ``remote`` that any pickler sends by value."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self.fun = fun

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)

    def __reduce__(self) -> Any:
        return pickle.loads, (_by_value(self.fun),)


def platforms() -> str | None:
    """The platforms that the user has confined JAX to, and so asks for on workers too."""
    return jax.config.values.get("jax_platforms") or None


class ForExecutor(Portable):
    """A function for the user's executor. It travels as a ``remote.Arrival``."""

    def __reduce__(self) -> Any:
        return Portable(remote.Arrival), (self.fun, platform.node(), os.getpid(), platforms())


def _names(code: types.CodeType) -> set[str]:
    inner = [
        _names(c) if isinstance(c, types.CodeType) else {c}
        for c in code.co_consts
        if isinstance(c, types.CodeType | str)
    ]
    return set(code.co_names).union(*inner)


class _Survey:
    """Pickles things, and notes the user's modules that they come from and the names they use."""

    def __init__(self) -> None:
        self.modules: dict[str, None] = {}
        self.names: set[str] = set()
        self.draws = False  # it met a generator of random numbers

    def note(self, thing: object) -> None:
        self.draws |= isinstance(thing, _GENERATORS)
        if isinstance(thing, types.CodeType):
            self.names |= _names(thing)
        elif isinstance(thing, types.ModuleType):
            self.modules[thing.__name__] = None
        elif callable(thing) and isinstance(module := getattr(thing, "__module__", None), str):
            self.modules[module] = None
            self.names.add(str(getattr(thing, "__name__", "")))

    def dumps(self, thing: object) -> bytes:
        note, buffer = self.note, io.BytesIO()

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, thing: object) -> Any:
                note(thing)
                return super().reducer_override(thing)

        Pickler(buffer).dump(thing)
        return buffer.getvalue()

    def changes(self, module: str, owner: Any, path: list[str], done: set[Any]) -> list[Any]:
        """The attributes of a module or class that the code may use, and that are not yet done."""
        found = []
        for name, value in list(vars(owner).items()):
            place = [*path, name]
            at_home = isinstance(value, type | types.FunctionType) and (
                (value.__module__, value.__qualname__) == (module, ".".join(place))
            )
            used = name in self.names or (path and at_home)
            self.draws |= bool(used) and isinstance(value, _GENERATORS)
            if used and at_home and isinstance(value, type):
                found += self.changes(module, value, place, done)
            elif used and (module, *place) not in done and _is_shared(name, value, at_home):
                done.add((module, *place))
                sent = (
                    (value.__code__, value.__defaults__, value.__kwdefaults__) if at_home else value
                )
                with contextlib.suppress(Exception):  # such as a lock: the worker has its own
                    found.append((module, place, at_home, self.dumps(sent)))
        return found


def _is_shared(name: str, value: object, is_code: bool) -> bool:
    descriptor = hasattr(type(value), "__get__") and not callable(value)
    own = isinstance(value, _PER_PROCESS) or (type(value) is int and value == os.getpid())
    return is_code or not (name.startswith("__") or descriptor or own)


SAME_DRAWS = (
    "the function holds a generator of random numbers, of which each process gets a copy, so that "
    "they may all repeat the same draws. Make one inside the function: np.random.default_rng()"
)


def payload(fun: Callable[..., Any], args: tuple[Any, ...]) -> tuple[bytes, bool]:
    """What ``remote.install`` takes, and whether it holds a generator of random numbers."""
    survey, changes, done = _Survey(), [], set[Any]()
    try:
        call = survey.dumps((fun, args))
    except Exception as error:
        error.add_note("Workers need the function and its args pickled. Or use workers=1.")
        raise
    size = None
    while size != (size := (len(survey.modules), len(survey.names))):
        for name in [name for name in survey.modules if name != "__main__" and is_users(name)]:
            if name in sys.modules:
                changes += survey.changes(name, sys.modules[name], [], done)
    return pickle.dumps((changes, call)), survey.draws

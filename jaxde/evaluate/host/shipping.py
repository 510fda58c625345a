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

from jaxde.core.modules import is_users, names_in
from jaxde.evaluate.host import remote

_GENERATORS = random.Random, np.random.Generator, np.random.RandomState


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


class _Survey:
    """Pickles things, and notes the user's modules that they come from and the names they use."""

    def __init__(self) -> None:
        self.modules: dict[str, None] = {}
        self.names: set[str] = set()
        self.draws = False  # it met a generator of random numbers

    def note(self, thing: object) -> None:
        if isinstance(thing, types.CodeType):
            self.names |= names_in(thing)
        elif isinstance(thing, types.ModuleType):
            self.modules[thing.__name__] = None
        elif callable(thing) and isinstance(module := getattr(thing, "__module__", None), str):
            self.modules[module] = None
            self.names.add(str(getattr(thing, "__name__", "")))

    def dumps(self, thing: object) -> bytes:
        """The pickle of a pair: the thing, and the generators of random numbers in it."""
        note, buffer, generators = self.note, io.BytesIO(), list[Any]()

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, thing: object) -> Any:
                note(thing)
                if isinstance(thing, _GENERATORS):
                    generators.append(thing)
                return super().reducer_override(thing)

        Pickler(buffer).dump((thing, generators))  # the list is full by the time it is reached
        self.draws |= bool(generators)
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
    own = isinstance(value, io.IOBase) or (type(value) is int and value == os.getpid())
    return is_code or not (name.startswith("__") or descriptor or own)


class Packed:
    """A function with its args, which travels as its payload."""

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], payload: bytes) -> None:
        self.fun, self.args, self.payload = fun, args, payload

    def __call__(self, item: Any) -> Any:
        return self.fun(item, *self.args)

    def __reduce__(self) -> Any:
        return functools.partial, (Portable(remote.call_packed), self.payload)


def payload(fun: Callable[..., Any], args: tuple[Any, ...]) -> tuple[bytes, bool]:
    """What ``remote.unpacked`` takes, and whether it holds a generator of random numbers."""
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

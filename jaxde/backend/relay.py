"""A question from a running CPU program to the Python that called it.

Leaving a long program and entering it again costs more than a step of the search. So do JAX's
callbacks, and a program that has one cannot be stored. This is a target of ``jax.ffi`` instead,
made with ``ctypes`` to XLA's stable C interface.
"""

import contextlib
import ctypes
import functools
import itertools
import operator
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from ctypes import POINTER, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde.backend import inline
from jaxde.backend.fallback import or_plain
from jaxde.backend.settings import Settings

Server = Callable[[np.ndarray], np.ndarray | None]  # from a question to its reply; None declines

_TARGET = "jaxde_relay"
_VERSION = 0, 3  # of the interface. XLA refuses a target whose version it does not support
_METADATA = 1  # the kind of extension by which it asks for that
_TYPES: dict[int, Any] = {4: ctypes.c_int32, 11: ctypes.c_float, 12: ctypes.c_double}


def _struct(*fields: tuple[str, Any]) -> Any:
    """The leading fields of a struct of ``xla/ffi/api/c_api.h``."""
    return type("Struct", (ctypes.Structure,), {"_fields_": [("own_size", c_size_t), *fields]})


_NEXT = "extension", c_void_p
_Version = _struct(_NEXT, ("major", c_int), ("minor", c_int))
_Metadata = _struct(("version", _Version))
_Extension = _struct(("kind", c_int), _NEXT, ("metadata", POINTER(_Metadata)))
_Buffer = _struct(
    _NEXT, ("dtype", c_int), ("data", c_void_p), ("rank", c_int64), ("shape", POINTER(c_int64))
)
_Buffers = _struct(_NEXT, ("count", c_int64), ("kinds", c_void_p), ("each", POINTER(c_void_p)))
_Frame = _struct(
    ("extension", POINTER(_Extension)),
    *(("api", c_void_p), ("context", c_void_p), ("stage", c_int)),
    *(("inputs", _Buffers), ("outputs", _Buffers)),
)


@functools.lru_cache(maxsize=64)
def _view(address: int, size: int, code: int) -> np.ndarray:
    return np.ctypeslib.as_array((_TYPES[code] * size).from_address(address))


def _memory(buffer: int) -> np.ndarray:
    """XLA's own. No variable may hold it: a traceback would show it after it has been freed."""
    found = _Buffer.from_address(buffer)
    return _view(found.data, found.shape[0], found.dtype)


def ask(number: Array, question: Array, reply: jax.ShapeDtypeStruct) -> tuple[Array, Array]:
    """In a trace: whether the line of this number has answered, and its reply. All are flat."""
    kinds = jax.ShapeDtypeStruct(number.shape, number.dtype), reply
    left, found = jax.ffi.ffi_call(_TARGET, kinds, input_output_aliases={0: 0})(number, question)
    return left[0] == 0, found


class Line:
    """Connects a program with a server.

    XLA may move a program to a thread of its own. Unless the server can run ``anywhere``, a
    question from there is noted and declined. The program must then end, and ask it again in its
    next call.
    """

    _numbers = itertools.count()

    def __init__(self, serve: Server, anywhere: bool = False) -> None:
        self.number = np.array([1 + next(self._numbers) % 2**30], np.int32)
        self._serve, self._settings = serve, Settings.current() if anywhere else None
        self._noted: np.ndarray | None = None
        self._ready: np.ndarray | None = None  # the reply to that
        self._error: BaseException | None = None

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """For one call, whose outputs must be complete before it closes."""
        next(listener := self._listen())
        outer, _open[number := int(self.number[0])] = _thread.receive, self
        try:
            _thread.receive = listener.send
            yield
        finally:
            _thread.receive = outer
            del _open[number]

    def check(self) -> None:
        """Raise what the server has raised."""
        if self._error is not None:
            raise self._error

    def must_call_again(self) -> bool:
        """``check``, and then let the server answer a question that was noted."""
        noted, self._noted = self._noted, None
        self.check()
        self._ready = None if noted is None else self._serve(noted)
        return self._ready is not None

    def _serve_elsewhere(self, question: np.ndarray) -> np.ndarray | None:
        if self._settings is None:
            self._noted = question
            return None
        try:
            with self._settings.applied():
                return self._serve(question)
        except BaseException as error:
            self._error = error
            return None

    def _answer(self, serve: Server, frame: Any) -> None:
        """The inputs are the line's number and the question; the outputs 0 and the reply."""
        reply, self._ready = self._ready, None
        if reply is None:
            reply = serve(_memory(frame.inputs.each[1]).copy())
        if reply is not None:
            outputs = frame.outputs.each
            _memory(outputs[1])[:] = reply
            _memory(outputs[0])[0] = 0

    def _listen(self) -> Generator[None, int]:
        """A signal can raise on entry to a function, before any ``try``. This waits in one."""
        get, put = _floating_point()
        ours, xlas = (ctypes.create_string_buffer(256) for _ in range(2))
        get(ours)
        try:
            while True:
                try:
                    frame = _Frame.from_address((yield))
                except GeneratorExit:
                    return
                get(xlas)
                try:
                    put(ours)  # XLA flushes subnormal numbers to zero
                    self._answer(self._serve, frame)
                finally:
                    put(xlas)
        except BaseException as error:
            self._error = error
        while True:
            yield


_open: dict[int, Line] = {}


def _elsewhere(address: int) -> None:
    """A call in a thread that has no line open."""
    frame = _Frame.from_address(address)
    if frame.extension and frame.extension[0].kind == _METADATA:
        frame.extension[0].metadata[0].version = _Version(ctypes.sizeof(_Version), None, *_VERSION)
        return
    if not _thread.is_known:
        # Held once more, Python's state of this thread is not made anew for each question.
        _thread.is_known = True
        ctypes.pythonapi.PyGILState_Ensure()
    if line := _open.get(int(_memory(frame.inputs.each[0])[0])):
        line._answer(line._serve_elsewhere, frame)


class _Thread(threading.local):
    """Calling it reaches this thread's receiver, and runs no bytecode on the way."""

    is_known = False
    receive: Callable[[int], None] = staticmethod(_elsewhere)
    __call__: Any = property(operator.attrgetter("receive"))


_thread, _lock = _Thread(), threading.Lock()


@functools.cache
def _handler() -> Any:
    # A callback that raises returns rubbish, which XLA would follow as a pointer to an error. So
    # the outer one only calls the inner, which returns nothing in any case.
    return ctypes.CFUNCTYPE(c_void_p, c_void_p)(ctypes.PYFUNCTYPE(None, c_void_p)(_thread))


@functools.cache
def _floating_point() -> tuple[Any, Any]:
    """C's functions that save and restore the processor's mode."""
    library = ctypes.PyDLL("ucrtbase" if sys.platform == "win32" else None)
    return library.fegetenv, library.fesetenv


@functools.cache
def _is_registered() -> bool:
    def register() -> bool:
        _floating_point()
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(_handler()), platform="cpu")
        return True

    return or_plain("the relay", register, lambda: False)


def serves(device: Any) -> bool:
    """Whether programs on this device can ask."""
    with _lock:  # of two handlers made at once, XLA could get the one that is not kept
        return inline.is_it(device) and _is_registered()

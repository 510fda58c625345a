"""What runs on a worker. It travels by value, so that a worker need not import jaxde or JAX."""

import contextlib
import copy
import importlib
import os
import pickle
import platform
import sys
import tempfile
import threading
import time
import types
from typing import Any

_HOME = "_jaxde_worker"  # the module in which a worker keeps its function


def evaluate(fun: Any, args: Any, items: list[Any]) -> list[Any]:
    """The outputs, each copied before the function can write to it again, with their seconds."""
    outputs = []
    for item in items:
        began, output = time.perf_counter(), fun(item, *args)
        seconds = time.perf_counter() - began
        outputs.append((output if isinstance(output, float) else copy.deepcopy(output), seconds))
    return outputs


def _leave_the_gpu(beside_caller: bool, platforms: str | None) -> None:
    """Keep JAX off the caller's GPU, unless the caller or this worker names its platforms."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Another thread may be half way through importing it, for which this waits.
    jax = importlib.import_module("jax") if "jax" in sys.modules else None
    own = jax.config.jax_platforms if jax else os.environ.get("JAX_PLATFORMS")
    if chosen := platforms or own or ("cpu" if beside_caller else None):
        os.environ["JAX_PLATFORMS"] = chosen
        if jax:
            jax.config.update("jax_platforms", chosen)


class Arrival:
    """A function that has reached somebody else's worker, and has set up JAX there.

    That cannot wait for the call: unpickling a JAX array among its arguments starts the GPU.
    """

    def __init__(self, fun: Any, node: str, caller: int, platforms: str | None) -> None:
        self.fun, self._origin = fun, (node, caller, platforms)
        if (node, caller) != (platform.node(), os.getpid()):
            _leave_the_gpu(node == platform.node(), platforms)

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)

    def __reduce__(self) -> Any:  # Dask's scheduler passes it on
        return type(self), (self.fun, *self._origin)


def evaluate_under(settings: dict[str, Any], unusual: bool, fun: Any, args: Any, items: Any) -> Any:
    """``evaluate`` on somebody else's executor, with the caller's JAX settings."""
    with contextlib.ExitStack() as stack:
        if unusual or "jax" in sys.modules:
            with contextlib.suppress(ImportError):
                jax = importlib.import_module("jax")
                for name, value in settings.items():
                    stack.enter_context(getattr(jax, name)(value))
        try:
            return evaluate(fun, args, items)
        except SystemExit as error:  # some executors would lose their worker by it
            return error


def evaluate_installed(items: list[Any], args: Any) -> list[Any]:
    """``evaluate`` on one of our workers, with what ``install`` left there."""
    home = sys.modules[_HOME]
    return evaluate(home.fun, home.args if args is None else args, items)


def greet() -> int:
    """A worker's first task. It gives its process number, or says why it could not start."""
    if (error := sys.modules[_HOME].error) is not None:
        raise error
    return os.getpid()


class _Watched:
    """A function that must not draw from these generators: every worker has the same copies."""

    def __init__(self, fun: Any, generators: list[Any]) -> None:
        self.fun, self.generators = fun, generators

    def __call__(self, *args: Any) -> Any:
        kinds = tuple(map(type, self.generators))
        watched = [*self.generators, *(a for a in args if isinstance(a, kinds))]
        before, output = pickle.dumps(watched), self.fun(*args)
        if pickle.dumps(watched) != before:
            raise ValueError(
                "the function draws from a generator of random numbers of which each process has a "
                "copy, so they would repeat the same draws. Make one inside the function: "
                "np.random.default_rng()"
            )
        return output


def unpacked(payload: bytes) -> tuple[Any, Any]:
    """The function and its args, once the user's modules are as the caller has them."""
    (changes, call), generators = pickle.loads(payload), []
    for change in changes:
        with contextlib.suppress(Exception):  # then the worker keeps what its import gave
            generators += _adopt(*change)
    (fun, args), own = pickle.loads(call)
    return _Watched(fun, generators + own) if generators or own else fun, args


def call_packed(payload: bytes, item: Any) -> Any:
    """The output of the function in a payload."""
    fun, args = unpacked(payload)
    return fun(item, *args)


def install(parent: int, payload: bytes) -> None:
    """Start a worker. A failure is kept for its first task, which can report it."""
    if os.name == "posix":
        os.setsid()  # so that what it starts can be found, even after it has crashed
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    home: Any = types.ModuleType(_HOME)
    sys.modules[_HOME], home.error = home, None
    try:
        home.fun, home.args = unpacked(payload)
    except Exception as error:
        home.error = error
    for name in "random", "numpy.random":  # an import may have given every worker the same seed
        if name in sys.modules:
            sys.modules[name].seed()


def _is_scratch(value: Any) -> bool:
    path = isinstance(value, str | os.PathLike) and str(value)
    return bool(path and path.startswith(tempfile.gettempdir()) and os.path.isdir(path))


def _adopt(module: str, names: list[str], is_code: bool, pickled: bytes) -> list[Any]:
    owner = importlib.import_module(module)
    for name in names[:-1]:
        owner = getattr(owner, name)
    (value, generators), own = pickle.loads(pickled), vars(owner).get(names[-1])
    if is_code and isinstance(own, types.FunctionType):
        own.__code__, own.__defaults__, own.__kwdefaults__ = value
    elif not is_code and not (_is_scratch(own) and _is_scratch(value)):  # each process has its own
        setattr(owner, names[-1], value)
    return list(generators)


def _follow(parent: int) -> None:
    """End this worker and what it has started, once the caller is gone."""
    import psutil

    with contextlib.suppress(psutil.Error):
        caller = psutil.Process(parent)
        while caller.is_running() and caller.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            child.kill()
    os._exit(1)

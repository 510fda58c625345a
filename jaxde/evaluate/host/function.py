"""The mark for functions that run in Python, outside JAX."""

import dataclasses
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde.core import capacity, checks
from jaxde.core.types import Workers
from jaxde.evaluate.objective_set import ObjectiveSet

Supply = Callable[[], list[Any]]  # gives workers a list of the next item, or an empty one


@dataclasses.dataclass(frozen=True, eq=False)
class Host:
    """A Python function marked by ``jaxde.host``."""

    fun: Callable[..., Any]
    vectorized: bool
    workers: Any
    timeout: float | None = None
    on_error: str = "raise"
    with_constraints: bool = False
    cache: bool = False
    asynchronous: bool = False
    has_aux: bool = False  # this and the rest are the call's options
    chunk: int | None = None
    objectives: ObjectiveSet | None = None

    @property
    def fragile(self) -> bool:
        """Whether single points may fail."""
        return self.timeout is not None or self.on_error == "skip"

    @property
    def in_caller(self) -> bool:
        """Whether it runs in this process. Only another can be stopped when its time is up."""
        return self.workers == 1 and self.timeout is None

    def __call__(self, x: Array, *args: Any) -> Any:
        """Evaluate one point."""
        if self.vectorized:
            found = self.fun(jax.tree.map(lambda a: np.asarray(a)[None], x), *args)
            return tuple(part[0] for part in found) if self.with_constraints else found[0]
        named = isinstance(x, dict)  # its options and scalars stay as they are
        return self.fun(
            jax.tree.map(
                lambda a: a if named and not isinstance(a, jax.Array) else np.asarray(a), x
            ),
            *args,
        )


def is_host(fun: object) -> bool:
    """Whether it is a host function, or a problem whose objective is one."""
    return isinstance(getattr(fun, "objective", fun), Host)


def as_executor(workers: Workers) -> Any:
    """A Dask client as its executor; anything else as it is."""
    return workers.get_executor(pure=False) if hasattr(workers, "get_executor") else workers


def is_dask(executor: object) -> bool:
    """Whether it is the executor of a Dask client."""
    return type(executor).__module__.startswith("distributed")


def workers_of(fun: object) -> int:
    """The points that a function works on at once, as far as its executor says."""
    if isinstance(workers := fun.workers if isinstance(fun, Host) else 1, int):
        return workers
    if is_dask(workers):
        return sum(workers._client.nthreads().values()) or 1
    return getattr(workers, "_max_workers", None) or capacity.cores()


def is_lost_worker(error: BaseException | None) -> bool:
    """Whether an executor reports the death of a process. Dask has a class of its own for that."""
    return isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"


def host(
    fun: Callable[..., Any],
    vectorized: bool = False,
    workers: Workers = 1,
    timeout: float | None = None,
    on_error: str = "raise",
    with_constraints: bool = False,
    cache: bool = False,
    asynchronous: bool = False,
) -> Host:
    """Mark an objective, a constraint or a model as plain Python, which JAX does not trace.

    It is given NumPy arrays, and only the points that count against the budget.

    Args:
        fun: ``fun(x, *args)``.
        vectorized: whether it takes points of shape (n, D) and returns shape (n,). n varies.
        workers: a number of processes (-1 for one per core), a ``concurrent.futures`` executor, or
            a Dask client. Our own processes are sent the function and its ``args`` once.
        timeout: seconds for one point. After that it counts as failed, and its process is
            replaced. The function then runs in another process even with one worker.
        on_error: with "skip", an exception or a dead worker makes that point failed. Failed points
            rank last, and one warning at the end gives their count and the first traceback. If the
            whole first population fails, that error is raised.
        with_constraints: whether it returns ``(value, g)``, feasible where all of ``g`` is at most
            0, so that one simulation serves both.
        cache: do not simulate a point twice within one call. ``nfev`` still counts it. A
            point that failed gets one more try.
        asynchronous: give a worker a new point as soon as it is free. ``minimize``'s result then
            depends on timing.

    Returns:
        What ``minimize``, ``fit`` and ``Constraint`` take in place of a JAX function.

    >>> def simulate(x):
    ...     return float(np.linalg.norm(x - 1))
    >>> result = jaxde.minimize(jaxde.host(simulate), [(-5, 5)] * 2, algorithm="de", max_evals=9000)
    >>> result.x.round(3).tolist()
    [1.0, 1.0]
    """
    if not callable(fun):
        raise TypeError(f"jaxde.host takes a function, not {fun!r}")
    if not hasattr(workers := as_executor(workers), "submit"):
        label = "workers, unless it is -1 or an executor,"
        workers = capacity.cores() if workers == -1 else checks.count(label, workers)
    if timeout is not None:
        checks.within("timeout, in seconds,", timeout, 1e-6)
        if not isinstance(workers, int):
            raise ValueError(
                "timeout must replace a process, and cannot do so in your executor: use workers=N"
            )
    on_error = checks.known("on_error", on_error, ("raise", "skip"))
    limit = None if timeout is None or timeout == np.inf else float(timeout)
    flags = map(bool, (with_constraints, cache, asynchronous))
    return Host(fun, bool(vectorized), workers, limit, on_error, *flags)  # type: ignore[arg-type]

"""The mark for functions that run in Python, outside JAX."""

import dataclasses
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import numpy as np

from jaxde.core import capacity, checks


@dataclasses.dataclass(frozen=True, eq=False)
class Host:
    """A Python function marked by ``jaxde.host``."""

    fun: Callable[..., Any]
    vectorized: bool
    workers: Any

    def __call__(self, x: Any, *args: Any) -> Any:
        """Evaluate one point."""
        if self.vectorized:
            return self.fun(jax.tree.map(lambda a: np.asarray(a)[None], x), *args)[0]
        return self.fun(jax.tree.map(np.asarray, x), *args)


def as_executor(workers: Any) -> Any:
    """A Dask client as its executor; anything else as it is."""
    return workers.get_executor(pure=False) if hasattr(workers, "get_executor") else workers


def is_lost_worker(error: BaseException | None) -> bool:
    """Whether an executor reports the death of a process. Dask has a class of its own for that."""
    return isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"


def host(fun: Callable[..., Any], vectorized: bool = False, workers: Any = 1) -> Host:
    """Mark an objective or constraint as plain Python. It is given NumPy arrays.

    Args:
        fun: ``fun(x, *args)``.
        vectorized: whether it takes points of shape (n, D) and returns shape (n,).
        workers: a number of processes (-1 for one per core), or a ``concurrent.futures`` executor.
    """
    if not callable(fun):
        raise TypeError(f"jaxde.host takes a function, not {fun!r}")
    if not hasattr(workers := as_executor(workers), "submit"):
        label = "workers, unless it is -1 or an executor,"
        workers = capacity.cores() if workers == -1 else checks.count(label, workers)
    return Host(fun, bool(vectorized), workers)

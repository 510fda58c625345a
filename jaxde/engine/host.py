"""Functions that run in Python, outside JAX: serially, on whole batches, or on workers."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxde.core import checks
from jaxde.core.space import Space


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

    def evaluate(
        self, role: str, space: Space, x: np.ndarray, args: tuple[Any, ...], deadline: float
    ) -> np.ndarray:
        """One row of outputs per point. Past the deadline only the leading points get one."""
        x = np.array(x)  # the function may write to its argument
        if self.vectorized:
            # With as many rows as variables, a sum along the wrong axis would go unnoticed.
            parts = 2 if len(x) == space.dim else 1
            if self.workers != 1:
                parts = max(parts, self.workers if isinstance(self.workers, int) else cores())
            blocks = [x] if parts == 1 else np.array_split(x, min(parts, len(x)))
            if len(blocks[0]) == space.dim > 1:
                blocks = [part for block in blocks for part in np.array_split(block, 2)]
            outputs = self._map([space.unflatten(block) for block in blocks], args, deadline)
            pairs = zip(outputs, blocks, strict=False)
            return np.concatenate([_batch(role, out, block.shape) for out, block in pairs])
        points = list(x) if space.is_vector else [space.unflatten(row) for row in x]
        return _rows(role, self._map(points, args, deadline))

    def _map(self, items: list[Any], args: tuple[Any, ...], deadline: float) -> list[Any]:
        fun, results = self.fun, []
        if self.workers == 1:
            for item in items:
                results.append(fun(item, *args))
                if time.monotonic() > deadline:
                    break
            return results
        if not isinstance(self.workers, int):
            return _collect([self.workers.submit(fun, item, *args) for item in items], deadline)

        import loky

        def run(chunk: list[Any]) -> list[Any]:  # pickled by value: workers need not import JAX
            return [fun(item, *args) for item in chunk]

        pool = loky.get_reusable_executor(self.workers, timeout=60)
        size = 1 if deadline < math.inf else max(1, len(items) // (2 * self.workers))
        futures = [pool.submit(run, items[i : i + size]) for i in range(0, len(items), size)]
        try:
            return [value for chunk in _collect(futures, deadline) for value in chunk]
        except KeyboardInterrupt:
            pool.shutdown(wait=False, kill_workers=True)
            raise


def _collect(futures: list[Future[Any]], deadline: float) -> list[Any]:
    """Results in order. Past the deadline, work that has not begun is dropped."""
    results = []
    try:
        for index, future in enumerate(futures):
            if future.cancelled():
                break
            results.append(future.result())
            if time.monotonic() > deadline:
                for later in reversed(futures[index + 1 :]):
                    if not later.cancel():
                        break
    finally:
        for future in futures:
            future.cancel()
    return results


def _numbers(role: str, output: Any) -> np.ndarray:
    array = np.asarray(output)
    if array.dtype.kind == "O" and all(hasattr(item, "__float__") for item in array.flat):
        return array.astype(float)
    if array.dtype.kind in "cOSUMm":
        raise TypeError(f"the {role} must return real numbers, not {np.ravel(array)[0]!r}")
    return array.astype(float)


def _rows(role: str, outputs: list[Any]) -> np.ndarray:
    try:
        stacked = np.asarray(outputs)
    except ValueError:  # such as an array for one point and a bare NaN for the next
        rows = [np.hstack(out) if isinstance(out, list | tuple) else out for out in outputs]
        stacked = np.stack(np.broadcast_arrays(*map(np.ravel, rows)))
    values = _numbers(role, stacked)
    if role == "objective" and values.size != len(outputs):
        raise several_values(values.shape[1:])
    return values.reshape(len(outputs), -1)


def _batch(role: str, output: Any, given: tuple[int, ...]) -> np.ndarray:
    values, n = _numbers(role, output), given[0]
    if values.shape[:1] != (n,) or (role == "objective" and values.ndim != 1):
        raise ValueError(
            f"the vectorized {role} was given points of shape {given} and returned shape "
            f"{values.shape}; it must return shape {(n,)}"
            + ("" if role == "objective" else f" or ({n}, m)")
            + ", with one entry for each row"
        )
    return values.reshape(n, -1)


class ShapeError(ValueError):
    """An objective does not return one number."""


def several_values(shape: tuple[int, ...]) -> ShapeError:
    """The error that names the shape."""
    return ShapeError(
        f"the objective must return one number for one point, but it returned shape {shape}: "
        "reduce it to a scalar, for example with a sum"
    )


@functools.cache
def cores() -> int:
    """The number of cores that this process may use."""
    import loky

    return int(loky.cpu_count())


def host(fun: Callable[..., Any], vectorized: bool = False, workers: Any = 1) -> Host:
    """Mark an objective or constraint as plain Python. It is given NumPy arrays.

    Args:
        fun: ``fun(x, *args)``.
        vectorized: whether it takes points of shape (n, D) and returns shape (n,).
        workers: a number of processes (-1 for one per core), or a ``concurrent.futures`` executor.
    """
    if not callable(fun):
        raise TypeError(f"jaxde.host takes a function, not {fun!r}")
    if hasattr(workers, "get_executor"):  # a Dask client
        workers = workers.get_executor(pure=False)
    if not hasattr(workers, "submit"):
        label = "workers, unless it is -1 or an executor,"
        workers = cores() if workers == -1 else checks.count(label, workers)
    return Host(fun, bool(vectorized), workers)

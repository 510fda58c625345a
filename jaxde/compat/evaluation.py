"""Calling an objective and constraints by SciPy's conventions."""

import functools
import inspect
import math
from typing import Any

import numpy as np

from jaxde.core.space import Space
from jaxde.engine.constraints import as_list, dense, violation
from jaxde.engine.host import ShapeError, host


def _arguments(func: Any, args: Any) -> tuple[Any, ...]:
    """An array is one argument, unless ``func`` can only take it unpacked, as SciPy passes it."""
    if args is None or isinstance(args, tuple | list):
        return tuple(args or ())
    try:
        inspect.signature(func).bind(None, args)
    except TypeError:
        return tuple(args)
    except ValueError:  # it has no signature
        pass
    return (args,)


def _call(func: Any, args: tuple[Any, ...], x: np.ndarray) -> Any:
    return func(x, *args)


class Evaluation:
    """Values and violations of rows of points. ``nfev`` counts calls, as SciPy's does."""

    def __init__(
        self, func: Any, args: Any, space: Space, constraints: Any, vectorized: bool, workers: Any
    ) -> None:
        self.func, self.args, self.space = func, _arguments(func, args), space
        self.vectorized, self.nfev = vectorized, 0
        self.mapper = workers if callable(workers) else None
        if vectorized:
            self.host = host(self._columns, vectorized=True)
        else:
            self.host = host(func, workers=1 if self.mapper else workers)
        self.constraints = as_list(constraints)
        for given in self.constraints:
            if not (hasattr(given, "lb") and hasattr(given, "ub")):
                raise ValueError(
                    f"a constraint must be a NonlinearConstraint, LinearConstraint or Bounds, "
                    f"not {given!r}"
                )
        self.matrices = [
            dense(c.A, space.dim) if hasattr(c, "A") else None for c in self.constraints
        ]

    def _columns(self, x: np.ndarray, *args: Any) -> np.ndarray:
        self.nfev += 1
        values = np.asarray(self.func(x.T, *args))
        if values.size != len(x) or np.squeeze(values).ndim > 1:
            raise RuntimeError(
                f"The vectorized function was given shape {x.T.shape}, one point in each column, "
                f"and must return shape {(len(x),)}, but it returned shape {values.shape}"
            )
        return values.ravel()

    def values(self, x: np.ndarray) -> np.ndarray:
        """The objective at each row."""
        self.nfev += 0 if self.vectorized else len(x)
        caller = self.host
        if self.mapper:
            outputs = iter(
                list(self.mapper(functools.partial(_call, self.func, self.args), x.copy()))
            )
            caller = host(lambda *_: next(outputs))
        try:
            return caller.evaluate("objective", self.space, x, self.args, math.inf)[:, 0]
        except ShapeError as error:
            raise RuntimeError(f"func(x, *args) must return a scalar value: {error}") from None

    def excesses(self, x: np.ndarray) -> list[np.ndarray]:
        """For each constraint, how far each of its entries is from its limits, a row a point."""
        found = []
        for given, matrix in zip(self.constraints, self.matrices, strict=True):
            if not hasattr(given, "fun"):
                outputs = x if matrix is None else x @ matrix.T
            elif self.vectorized:
                outputs = np.asarray(given.fun(x.T.copy()), float)
                if outputs.size % len(x) or (len(x) > 1 and outputs.shape[-1:] != (len(x),)):
                    raise RuntimeError(
                        f"A vectorized constraint was given shape {x.T.shape} and must return "
                        f"shape (M, {len(x)}), but it returned shape {outputs.shape}"
                    )
                outputs = outputs.reshape(-1, len(x)).T
            else:
                outputs = host(given.fun).evaluate("constraint", self.space, x, (), math.inf)
            limits = np.broadcast_arrays(np.ravel(given.lb), np.ravel(given.ub))
            found.append(np.nan_to_num(violation(outputs, limits, np), nan=np.inf, posinf=np.inf))
        return found

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """As in SciPy, an infeasible point never reaches the objective."""
        if not self.constraints:
            return self.values(x), None
        total = np.hstack(self.excesses(x)).sum(axis=1)
        values = np.full(len(x), np.inf)
        if (feasible := total == 0).any():
            values[feasible] = self.values(x[feasible])
        return values, total

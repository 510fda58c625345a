"""Calling an objective and constraints by SciPy's conventions."""

import copy
import inspect
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from jaxde.backend.settings import Settings
from jaxde.core.types import ConstraintsLike, Workers
from jaxde.evaluate.constraints import Limits, as_list
from jaxde.evaluate.host.function import host
from jaxde.evaluate.host.simulation import Simulation
from jaxde.evaluate.outputs import ShapeError, numbers
from jaxde.evaluate.scipy_constraints import dense, is_scipys
from jaxde.evaluate.ticket import Answer
from jaxde.variables.structure import Structure


def _simulation(
    role: str,
    fun: Callable[..., Any],
    structure: Structure,
    args: tuple[Any, ...],
    vectorized: bool,
    workers: Workers,
) -> Simulation:
    return Simulation(role, host(fun, vectorized, workers), structure, args, Settings.current())


def _takes(func: Callable[..., Any], *args: Any) -> bool:
    """Whether ``func(x, *args)`` fits its signature, if it has one."""
    try:
        inspect.signature(func).bind(None, *args)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)
    return True


def _arguments(func: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Unpacked, as SciPy passes them. What SciPy could not pass that way is one argument."""
    if args is None or isinstance(args, tuple | list):
        return tuple(args or ())
    return tuple(args) if np.iterable(args) and _takes(func, *args) else (args,)


def _travels(func: Callable[..., Any], pickler: Any) -> bool:
    """Whether a constraint can go to the workers. If not, it runs in the caller."""
    try:
        pickler.dumps(func)
    except Exception:
        return False
    return True


class _Mapped:
    """The user's function for a ``map``, which would take its StopIteration for the end."""

    def __init__(self, func: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.func, self.args = func, args

    def __call__(self, x: np.ndarray) -> Any:
        try:
            return copy.deepcopy(self.func(x, *self.args))
        except StopIteration as stop:
            return stop


class Evaluation:
    """Values and violations of rows of points. ``nfev`` counts calls, as SciPy's does."""

    def __init__(
        self,
        func: Callable[..., Any],
        args: tuple[Any, ...],
        structure: Structure,
        constraints: ConstraintsLike,
        vectorized: bool,
        workers: Workers,
    ) -> None:
        self.func, self.args, self.structure = func, _arguments(func, args), structure
        self.vectorized, self.nfev = vectorized, 0
        self.mapper = workers if callable(workers) else None
        count = 1 if self.mapper else workers
        own = self._columns if vectorized else func
        self.objective = _simulation("objective", own, structure, self.args, vectorized, count)
        self.constraints = as_list(constraints)
        for given in self.constraints:
            if not is_scipys(given):
                raise ValueError(
                    f"a constraint must be a NonlinearConstraint, LinearConstraint or Bounds, "
                    f"not {given!r}"
                )
        self.matrices = [
            dense(c.A, structure.dim) if hasattr(c, "A") else None for c in self.constraints
        ]
        self.calls = [
            _simulation(
                "constraint",
                c.fun,
                structure,
                (),
                False,
                count if count != 1 and _travels(c.fun, cloudpickle) else 1,
            )
            if hasattr(c, "fun")
            else None
            for c in self.constraints
        ]

    def close(self) -> None:
        """End the workers."""
        for call in filter(None, (self.objective, *self.calls)):
            call.close()

    def _rows(self, call: Simulation, x: np.ndarray) -> np.ndarray:
        if not self.mapper:
            return call(x)
        outputs = list(self.mapper(_Mapped(call.host.fun, call.args), x.copy()))
        for output in outputs:
            if isinstance(output, StopIteration):
                raise output
        return _simulation(call.role, lambda _: outputs.pop(0), self.structure, (), False, 1)(x)

    def _columns(self, x: np.ndarray, *args: Any) -> np.ndarray:
        self.nfev += 1
        values = numbers("objective", self.func(x.T, *args))
        if values.size != len(x) or np.squeeze(values).ndim > 1:
            raise RuntimeError(
                f"The vectorized function was given shape {x.T.shape}, one point in each column, "
                f"and must return shape {(len(x),)}, but it returned shape {values.shape}"
            )
        return values.ravel()

    def values(self, x: np.ndarray) -> np.ndarray:
        """The objective at each row."""
        self.nfev += 0 if self.vectorized else len(x)
        try:
            return self._rows(self.objective, x)[:, 0]
        except ShapeError as error:
            raise RuntimeError(f"func(x, *args) must return a scalar value: {error}") from None

    def excesses(self, x: np.ndarray) -> list[np.ndarray]:
        """For each constraint, how far each of its entries is from its limits, a row a point."""
        found = []
        for given, matrix, call in zip(self.constraints, self.matrices, self.calls, strict=True):
            if call is None:
                outputs = x if matrix is None else x @ matrix.T
            elif self.vectorized:
                outputs = numbers("constraint", given.fun(x.T.copy()))
                if outputs.size % len(x) or (len(x) > 1 and outputs.shape[-1:] != (len(x),)):
                    raise RuntimeError(
                        f"A vectorized constraint was given shape {x.T.shape} and must return "
                        f"shape (M, {len(x)}), but it returned shape {outputs.shape}"
                    )
                outputs = outputs.reshape(-1, len(x)).T
            else:
                outputs = (
                    self._rows(call, x) if self.mapper and _travels(given.fun, pickle) else call(x)
                )
            lower, upper = np.broadcast_arrays(np.ravel(given.lb), np.ravel(given.ub))
            limits = Limits(lower, upper)
            found.append(np.nan_to_num(limits.excess(outputs, np), nan=np.inf, posinf=np.inf))
        return found

    def __call__(self, x: np.ndarray) -> Answer:
        """As in SciPy, an infeasible point never reaches the objective."""
        if not self.constraints:
            return Answer(self.values(x))
        total = np.hstack(self.excesses(x)).sum(axis=1)
        values = np.full(len(x), np.inf)
        if (feasible := total == 0).any():
            values[feasible] = self.values(x[feasible])
        return Answer(values, total)

"""Why a run stopped."""

import enum
from typing import Any

import jax
import numpy as np

from jaxde.backend.tracing import is_traced


class Status(enum.IntEnum):
    """Why a run stopped. ``result.status`` equals one of these, and prints as its name.

    >>> result = jaxde.minimize(lambda x: jnp.sum(x**2), [(-5, 5)] * 2, algorithm="de", target=0.01)
    >>> print(result.status, result.status == jaxde.Status.TARGET)
    TARGET True
    """

    RUNNING = 0
    MAX_EVALS = 1
    MAX_GENERATIONS = 2
    TARGET = 3
    CONVERGED = 4
    MAX_TIME = 5
    CALLBACK = 6
    INTERRUPTED = 7
    EXHAUSTED = 8

    def __str__(self) -> str:
        return self.name


REASONS = {
    Status.RUNNING: "Still running",
    Status.MAX_EVALS: "The budget of evaluations was spent",
    Status.MAX_GENERATIONS: "The budget of generations was spent",
    Status.TARGET: "The target was reached",
    Status.CONVERGED: "The population converged to within tol",
    Status.MAX_TIME: "The time limit, max_time, was reached",
    Status.CALLBACK: "The callback asked to stop",
    Status.INTERRUPTED: "Interrupted",
    Status.EXHAUSTED: "No new point is left to try",
}


class Statuses(np.ndarray):
    """An array of codes that prints as their names. What is computed from it is a plain array."""

    @property
    def name(self) -> Any:
        """The name; a list of them for several runs."""
        names = np.frompyfunc(lambda code: Status(code).name, 1, 1)(np.asarray(self))
        return np.asarray(names).tolist()

    def __repr__(self) -> str:
        is_known = self.dtype.kind == "i" and np.isin(np.asarray(self), list(Status)).all()
        return str(self.name if is_known else np.asarray(self))

    __str__ = __repr__

    def __format__(self, style: str) -> str:
        return format(self.item() if style[-1:] == "d" else str(self), style)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(np.asarray(self)[index]).view(Statuses)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


class ByName:
    """A field that holds plain codes, as a pytree's leaf must, and is read as ``Statuses``."""

    def __get__(self, owner: object, kind: object = None) -> Any:
        if owner is None:
            raise AttributeError("status")  # which tells `dataclass` that there is no default
        codes = vars(owner)["status"]
        is_at_hand = isinstance(codes, np.ndarray | np.generic) or (
            isinstance(codes, jax.Array) and not is_traced(codes) and codes.is_fully_addressable
        )
        return np.asarray(codes).view(Statuses) if is_at_hand else codes

    def __set__(self, owner: object, codes: Any) -> None:
        vars(owner)["status"] = np.asarray(codes) if isinstance(codes, Statuses) else codes

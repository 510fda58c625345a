"""The options of a call, as one record."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, Self

from jaxde.core import checks
from jaxde.core.inputs import materialised
from jaxde.core.types import ConstraintsLike, PyTree, Seed
from jaxde.evaluate.constraints import as_list
from jaxde.evaluate.objective_set import ObjectiveSet
from jaxde.planning.choice import as_algorithm

_NOT_FOR_FRONTS = {
    "target": "no one value ends the search. Stop it with a callback",
    "tol": "a front stays spread out. Give a budget, or stop it with a callback",
    "polish": "there is no best point to polish. Pass one as x0 to jaxde.minimize",
    "noisy": "a front would keep the luckiest values. Average or fix the noise in the function",
}
# The least value of each option that is a count.
_COUNTS = {"runs": 1, "max_evals": 1, "max_generations": 0, "width": 4, "chunk": 1}
_FLAGS = "polish", "history", "progress", "fast_math", "has_aux", "gradient", "log"


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The options that ``minimize`` describes, with those of a front and of a study's cell.

    It takes them as users give them, checks each, and holds it in one form: the algorithm as an
    object, ``args`` as a tuple, the constraints as a list, and counts as ints.
    """

    algorithm: Any = "auto"
    args: PyTree = ()
    seed: Seed = 0
    runs: int | None = None
    max_evals: Any = None
    max_generations: Any = None
    target: Any = None
    tol: Any = None
    max_time: float | None = None
    x0: PyTree = None
    constraints: ConstraintsLike = None
    integers: PyTree = None
    polish: bool = False
    history: bool = False
    progress: bool = False
    callback: Callable[[Any], Any] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    batching: str = "auto"
    fast_math: bool = True
    noisy: bool | str = False
    scale: PyTree = None
    width: int | None = None
    chunk: int | None = None
    has_aux: bool = False
    gradient: bool = True
    log: bool = False
    objectives: ObjectiveSet | None = None  # if there are several
    accuracy: float | None = None  # a value whose first reaching the history records

    def __post_init__(self) -> None:
        given = vars(self)
        if self.objectives is not None:
            self._refuse_for_fronts()
        given["algorithm"] = as_algorithm(self.algorithm)
        given["args"] = self.args if isinstance(self.args, tuple) else (self.args,)
        given["constraints"] = as_list(self.constraints)
        given["batching"] = checks.known("batching", self.batching, ("auto", "vmap"))
        if isinstance(self.noisy, str):
            given["noisy"] = checks.known("kind of noise", self.noisy, ["shared"])
        else:
            given["noisy"] = bool(self.noisy)
        for name in "x0", "integers", "scale":
            given[name] = materialised(given[name])
        for name in _FLAGS:
            given[name] = bool(given[name])
        for name, least in _COUNTS.items():
            given[name] = None if given[name] is None else checks.count(name, given[name], least)
        self._check()

    def _refuse_for_fronts(self) -> None:
        for name, reason in _NOT_FOR_FRONTS.items():
            if (value := getattr(self, name)) is not None and value is not False:
                raise ValueError(f"{name} has no meaning with several objectives: {reason}")

    def _check(self) -> None:
        if self.target is not None:
            checks.within("target", self.target)
        for name in "tol", "max_time":
            if (value := getattr(self, name)) is not None:
                checks.within(name, value, 0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(
                f"callback must be a function of the result so far, not {self.callback!r}"
            )
        if self.noisy and self.polish:
            raise ValueError("polish=True needs exact values, so it cannot go with noisy=True")

    def replace(self, **changes: Any) -> Self:
        """A copy with some options changed."""
        return dataclasses.replace(self, **changes)

    @property
    def needs_python(self) -> bool:
        """Whether some option acts between the calls of a compiled program."""
        given = self.max_time, self.callback, self.checkpoint
        return self.progress or self.log or any(option is not None for option in given)

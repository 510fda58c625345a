"""Every evaluation of a call to a host function, under ``log=True``."""

from typing import Any

import jax
import numpy as np

from jaxde.core.tables import labels, unused
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Answer
from jaxde.variables.columns import columns, described

_violations = jax.jit(Evaluator.violations)


class Log:
    """Points that a constraint barred were not evaluated, and are left out."""

    def __init__(self, evaluator: Evaluator) -> None:
        assert evaluator.hosted is not None
        self._evaluator, self._objective = evaluator, evaluator.hosted.simulations[0]
        self._records = self._objective.keep_records()
        self._rows: list[tuple[Any, ...]] = []

    def note(self, run: int, x: np.ndarray, found: Answer) -> None:
        """A batch, of which the first few may have been answered.

        Its violations are those of the host functions alone, unless the workers are asynchronous.
        """
        violations = np.zeros(len(x)) if found.violation is None else found.violation
        for point, value, violation in zip(x, found.value, violations, strict=False):
            if np.any(value != np.inf) or point.tobytes() in self._records:
                seconds, error = self._records.get(point.tobytes(), (0.0, None))  # or it was known
                self._rows.append((run, point, value, violation, seconds, described(error)))
        self._records.clear()

    def table(self, with_runs: bool) -> dict[str, Any]:
        """The evaluations as columns."""
        evaluator, structure = self._evaluator, self._objective.structure
        runs, x, value, violation, seconds, errors = (
            [row[i] for row in self._rows] for i in range(6)
        )
        points, excess = np.reshape(x, (-1, structure.dim)), np.array(violation, float)
        if evaluator.constraints and len(points) and not self._objective.host.asynchronous:
            traced = Evaluator(constraints=evaluator.constraints)
            excess += np.asarray(_violations(traced, points)[0])
        values = np.array(value, float) - (0 if evaluator.offset is None else evaluator.offset)
        others = {"value": values}
        if (objectives := self._objective.host.objectives) is not None:
            names = labels(objectives.names, objectives.count)
            others = dict(zip(names, values.reshape(-1, objectives.count).T, strict=True))
        own = {"violation": excess, "seconds": np.array(seconds, float)}
        own |= {"error": np.array(errors, object)} | (
            {"run": np.array(runs, int)} if with_runs else {}
        )
        others |= {unused(name, "search.", others): column for name, column in own.items()}
        return columns(structure, points, others)

"""Every evaluation of a call to a host function, under ``log=True``."""

from typing import Any

import jax
import numpy as np

from jaxde.core.tables import labels
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Answer
from jaxde.variables.columns import columns, described
from jaxde.variables.structure import Structure

_violations = jax.jit(Evaluator.violations)


class Log:
    """Points that a constraint barred were not evaluated, and are left out."""

    is_complete = False  # the violations include those of the traced constraints

    def __init__(self) -> None:
        self._rows: list[tuple[Any, ...]] = []

    def note(
        self, runs: np.ndarray, x: np.ndarray, found: Answer, records: dict[bytes, Any]
    ) -> None:
        """A batch, of which the first few may have been answered."""
        violations = np.zeros(len(x)) if found.violation is None else found.violation
        for run, point, value, violation in zip(runs, x, found.value, violations, strict=False):
            if np.any(value != np.inf) or point.tobytes() in records:
                seconds, error = records.get(point.tobytes(), (0.0, None))  # or it was known
                self._rows.append((run, point, value, violation, seconds, described(error)))
        records.clear()

    def table(self, structure: Structure, evaluator: Evaluator, several: bool) -> dict[str, Any]:
        """As columns."""
        runs, x, value, violation, seconds, errors = (
            [row[i] for row in self._rows] for i in range(6)
        )
        points, excess = np.reshape(x, (-1, structure.dim)), np.array(violation, float)
        if evaluator.constraints and len(points) and not self.is_complete:
            excess += np.asarray(
                _violations(Evaluator(constraints=evaluator.constraints), points)[0]
            )
        offset = 0 if evaluator.offset is None else evaluator.offset
        others = {"value": np.array(value, float) - offset}
        if evaluator.objectives:
            assert evaluator.hosted is not None
            kinds: Any = evaluator.hosted.simulations[0].host.several
            values = others["value"].reshape(-1, kinds.count).T
            others = dict(zip(labels(kinds.names, kinds.count), values, strict=True))
        others |= {"violation": excess}
        others |= {"seconds": np.array(seconds, float), "error": np.array(errors, object)}
        return columns(
            structure, points, **others, **({"run": np.array(runs, int)} if several else {})
        )

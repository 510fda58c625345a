"""A cell: many runs of one algorithm on one problem."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.core.bounds import make_space
from jaxde.core.problem import Problem
from jaxde.core.protocol import Algorithm, describe
from jaxde.core.random import as_key
from jaxde.engine.checkpoint import digest
from jaxde.engine.driver import Watch
from jaxde.engine.job import EVALS_PER_VARIABLE
from jaxde.engine.minimize import set_up
from jaxde.engine.search import search

_COUNTS = ("fun", "nfev", "nit", "violation", "reached")


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """What to run."""

    label: str
    algorithm: Algorithm
    problem: Problem
    runs: int
    seed: int
    max_evals: int | None = None
    max_generations: int | None = None
    fingerprint: str = ""  # of a user's objective, which its name does not pin down

    @property
    def dim(self) -> int:
        """The number of variables."""
        return make_space(self.problem.bounds).dim

    def settings(self) -> dict[str, Any]:
        """All that decides the outcome."""
        problem, space = self.problem, make_space(self.problem.bounds, self.problem.integers)
        return {
            "label": self.label,
            "algorithm": describe(self.algorithm),
            "problem": problem.name,
            "dim": space.dim,
            "dtype": str(space.dtype),
            "bounds": digest(space),
            "objective": f"f*={problem.optimum} noisy={problem.noisy} {self.fingerprint}".strip(),
            "accuracy": float(problem.accuracy),
            "runs": self.runs,
            "seed": self.seed,
            "max_evals": self.max_evals,
            "max_generations": self.max_generations,
        }

    def effort(self) -> float:
        """A guess at its cost, for the time that is left."""
        evals = self.max_evals or 100 * (self.max_generations or 0) or EVALS_PER_VARIABLE * self.dim
        return 2e8 + self.runs * evals * (self.dim + 10)  # the constant is its compilation

    def prepare(self) -> tuple[Any, Any]:
        """The job and its objective; an error if they cannot be run."""
        budget = {"max_evals": self.max_evals, "max_generations": self.max_generations}
        return set_up(
            self.problem,
            None,
            self.algorithm,
            history=True,
            accuracy=self.problem.accuracy,
            **budget,
        )


class Outcome(NamedTuple):
    """What came of a cell."""

    runs: dict[str, np.ndarray]  # error, violation, nfev, nit, reached_nit, reached_nfev, x
    curves: dict[str, np.ndarray]  # nfev, and the error's q25, median, q75, mean and median_run
    parameters: dict[str, np.ndarray]  # each adaptive parameter's three quartiles over time
    seconds: float

    @property
    def scores(self) -> np.ndarray:
        """The errors, with an infinite one for a run that found no feasible value."""
        failed = np.isnan(self.runs["error"]) | (self.runs["violation"] > 0)
        return np.where(failed, np.inf, self.runs["error"]).astype(float)


def run_cell(cell: Cell, report: Any = None) -> Outcome:
    """Run it, and boil the histories down to curves."""
    job, objective = cell.prepare()
    watch = Watch(report=report)
    result: Any = search(job, objective, as_key(cell.seed), cell.runs, "auto", watch)
    result = jax.tree.map(np.asarray, result)
    history = result.history
    errors = np.where(history.get("violation", 0) > 0, np.inf, history["fun"])

    def quartiles(values: np.ndarray) -> np.ndarray:
        return np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="nearest")

    curves = dict(zip(("q25", "median", "q75"), quartiles(errors), strict=True))
    curves["mean"] = errors.mean(axis=0)
    curves["median_run"] = errors[np.argsort(errors[:, -1])[(cell.runs - 1) // 2]]
    curves["nfev"] = quartiles(history["nfev"])[1]
    runs = {
        "error": result.fun,
        "violation": result.violation,
        "nfev": result.nfev,
        "nit": result.nit,
        "reached_nit": history["reached"][:, 0],
        "reached_nfev": history["reached"][:, 1],
        "x": np.hstack([leaf.reshape(cell.runs, -1) for leaf in jax.tree.leaves(result.x)]),
    }
    adaptive = {k: quartiles(v) for k, v in history.items() if k not in _COUNTS and v.ndim == 2}
    return Outcome(runs, curves, adaptive, watch.run_seconds)

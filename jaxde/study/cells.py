"""A cell: many runs of one algorithm on one problem."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.algorithms.auto import FEW
from jaxde.api.call import solve
from jaxde.api.jobs import EVALS_PER_VARIABLE
from jaxde.api.options import Options
from jaxde.api.setup import Setup, setup
from jaxde.backend.settings import shielded
from jaxde.core import contents
from jaxde.core.files import digest
from jaxde.core.modules import is_users
from jaxde.core.problem import Problem
from jaxde.core.protocol import Algorithm, describe
from jaxde.evaluate.constraints import as_list
from jaxde.evaluate.host.function import Host
from jaxde.runtime.watch import Costs
from jaxde.variables.bounds import make_domain

_COUNTS = ("fun", "nfev", "nit", "violation", "reached")
TARGETS = 51
# A stored cell's name is a hash of its settings, in which these had no effect and must not change.
_AS_STORED = {"auto": {"repair": "midpoint", "searches": (2,), "differences": False}}


def targets(accuracy: float) -> np.ndarray:
    """Errors to reach: evenly spaced in the logarithm, by default BBOB's from 1e2 to 1e-8."""
    last = accuracy if 0 < accuracy < np.inf else 1e-8
    return np.geomspace(max(100, 1000 * last), last, TARGETS)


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
    gradient: bool = True  # whether the algorithm may differentiate the objective
    is_own: bool = False  # the user gave the problem as an object

    @property
    def dim(self) -> int:
        """The number of variables."""
        return make_domain(self.problem.bounds).space.dim

    @property
    def revision(self) -> int:
        """It rises when a release changes what this algorithm does on such a problem."""
        return 2 if self.algorithm.name == "auto" and self.dim >= FEW else 1

    def settings(self) -> dict[str, Any]:
        """All that decides the outcome."""
        problem, space = (
            self.problem,
            make_domain(self.problem.bounds, self.problem.integers).stored_space(),
        )
        return {
            "label": self.label,
            "algorithm": describe(self.algorithm, **_AS_STORED.get(self.algorithm.name, {})),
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
            # Only where it matters, since the name of a stored cell follows from these.
            **({"gradient": False} if self.algorithm.uses_gradient and not self.gradient else {}),
        }

    def code(self) -> dict[str, Any]:
        """All of the user's that decides the outcome, and that the settings do not show."""
        found: dict[str, Any] = contents.patches()
        if is_users(type(self.algorithm).__module__) or any(
            map(callable, vars(self.algorithm).values())
        ):
            found["algorithm"] = self.algorithm
        if self.is_own:
            functions = [self.problem.objective, *as_list(self.problem.constraints)]
            found["problem"] = [f.fun if isinstance(f, Host) else f for f in functions]
        return found

    def effort(self) -> float:
        """A guess at its cost, for the time that is left."""
        evals = self.max_evals or 100 * (self.max_generations or 0) or EVALS_PER_VARIABLE * self.dim
        return 2e8 + self.runs * evals * (self.dim + 10)  # the constant is its compilation

    def options(self) -> Options:
        """The options of the call that runs it."""
        return Options(
            algorithm=self.algorithm,
            seed=self.seed,
            runs=self.runs,
            max_evals=self.max_evals,
            max_generations=self.max_generations,
            history=True,
            gradient=self.gradient,
            accuracy=self.problem.accuracy,
        )

    def check(self) -> Setup:
        """Raise the error that running it would. It puts nothing on a GPU."""
        with shielded(on_host=True) as theirs:
            return setup(self.problem, None, self.options(), theirs)

    @property
    def uses_gradients(self) -> bool:
        """Whether its runs get derivatives from JAX, and not from differences."""
        if not self.algorithm.uses_gradient:
            return False
        job, evaluator, *_ = self.check()
        return job.takes_gradients and evaluator.differentiable()


class Outcome(NamedTuple):
    """What came of a cell."""

    runs: dict[str, np.ndarray]  # error, violation, nfev, nit, reached_nit, reached_nfev, x
    curves: dict[str, np.ndarray]  # nfev; the error's q25, median, q75, mean, median_run; targets
    parameters: dict[str, np.ndarray]  # each adaptive parameter's three quartiles over time
    seconds: float
    revision: int = 1  # of the method that made it
    floor: float = -np.inf  # the error below which runs count as equal

    @property
    def scores(self) -> np.ndarray:
        """The errors, with an infinite one for a run that found no feasible value."""
        failed = np.isnan(self.runs["error"]) | (self.runs["violation"] > 0)
        return np.where(failed, np.inf, self.runs["error"]).astype(float)

    @property
    def floored(self) -> np.ndarray:
        """The scores, as ranks and tests see them."""
        return np.maximum(self.scores, self.floor)


def run_cell(cell: Cell, report: Any = None) -> Outcome:
    """Run it, and boil the histories down to curves."""
    costs = Costs()
    result = solve(cell.problem, None, cell.options(), for_user=False, report=report, costs=costs)
    history = result.history
    errors = np.where(history.get("violation", 0) > 0, np.inf, history["fun"])

    def quartiles(values: np.ndarray) -> np.ndarray:
        return np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="nearest")

    curves = dict(zip(("q25", "median", "q75"), quartiles(errors), strict=True))
    curves["mean"] = errors.mean(axis=0)
    curves["median_run"] = errors[np.argsort(errors[:, -1])[(cell.runs - 1) // 2]]
    curves["targets"] = np.mean([(errors <= a).mean(0) for a in targets(cell.problem.accuracy)], 0)
    curves["nfev"] = quartiles(history["nfev"])[1]
    runs = {
        "error": result.fun,
        "violation": result.violation,
        "nfev": result.nfev,
        "nit": result.nit,
        "reached_nit": history["reached"][:, 0],
        "reached_nfev": history["reached"][:, 1],
        "x": np.hstack(
            [
                leaf.reshape(cell.runs, -1)
                for leaf in jax.tree.leaves(result.x)
                if leaf.dtype != object
            ]
            or [np.zeros((cell.runs, 0))]
        ),
    }
    adaptive = {k: quartiles(v) for k, v in history.items() if k not in _COUNTS and v.ndim == 2}
    return Outcome(runs, curves, adaptive, costs.run_seconds, cell.revision)

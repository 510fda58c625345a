"""A planner together with the constraints that can be computed, and any named algorithm."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde.api.solver import Solver
from jaxde.backend.settings import shielded
from jaxde.core.protocol import Algorithm
from jaxde.core.result import Result
from jaxde.core.seeds import run_keys_on_host
from jaxde.core.status import Status
from jaxde.evaluate.evaluator import Evaluator
from jaxde.planning.choice import is_default
from jaxde.planning.cube import Cube, Plan
from jaxde.planning.planner import Planner
from jaxde.variables.bounds import Bounds, Domain

_INFEASIBLE = 1e100  # times 1 + the violation, is what a solver is told
_MOST_BARRED = 2000  # points in a row
_MEMBERS = 8


def _generations(algorithm: Algorithm, planner: Planner) -> Plan:
    """A named algorithm, which begins with the best points that are known."""
    cube, seed = planner.cube, int(planner.random.integers(2**62))
    known = planner.ranked(max(1, (algorithm.population or 2 * _MEMBERS) // 2))
    options: Any = {"x0": cube.clipped(known) if planner.known else None, "gradient": False}
    bounds = Bounds(
        cube.lower, cube.upper, (cube.clipped(np.zeros(cube.dim)), cube.clipped(np.ones(cube.dim)))
    )
    while True:
        with jax.enable_x64():
            solver = Solver(
                algorithm, bounds, max_evals=max(planner.budget - planner.asked, 100), **options
            )
            state = solver.init(seed := seed + 1)
        while True:
            with jax.enable_x64():
                if solver.done(state):
                    break
                u, mask = np.asarray(solver.ask(state)[0]), np.asarray(solver.mask(state))
            found, values = (yield u[mask]), np.full(len(u), np.nan)
            values[mask] = np.where(
                found.violation > 0, _INFEASIBLE * (1 + found.violation), found.value
            )
            with jax.enable_x64():
                state = solver.tell(state, values)


@jax.jit
def _traced(evaluator: Evaluator, x: Any) -> tuple[Any, ...]:
    return *evaluator.violations(x), evaluator.for_host(x)


class Trials(Planner):
    """``rules`` holds the constraints that are functions."""

    def __init__(
        self,
        domain: Domain,
        rules: Evaluator,
        algorithm: Algorithm,
        budget: int,
        seed: Any,
        digits: np.ndarray | None = None,
        settled: Callable[[np.ndarray], tuple[np.ndarray, Any]] = lambda x: (x, x.tobytes()),
    ) -> None:
        cube = Cube(
            jax.tree.map(np.asarray, domain.space), domain.discrete, domain.unordered, digits
        )
        random = np.random.default_rng(run_keys_on_host(seed, np.zeros(1, int))[0].tolist())
        usual = is_default(algorithm)
        lead = None if usual else functools.partial(_generations, algorithm)
        super().__init__(cube, budget, random, settled, lead)
        self._traced = Evaluator(constraints=rules.constraints, guards=rules.guards)
        self._hosted = rules.hosted and rules.hosted.constraints and rules.hosted.replace(fun=None)
        self._judged: dict[bytes, tuple[float, np.ndarray, bool]] = {}
        self._guarded = rules.guarded or bool(
            self._hosted and any(c.guard for c in self._hosted.constraints)
        )
        self._results: dict[Any, list[tuple[Any, ...]]] = {}  # by point, as they were told
        self._means: dict[Any, tuple[Any, ...]] = {}  # in the form of the leader
        self._leader: tuple[Any, ...] = ()  # x, its value and violation, and then its rank

    def judged(self, x: np.ndarray) -> tuple[float, np.ndarray, bool]:
        """By those constraints: the violation, the residuals, and whether the point is barred."""
        if (key := x.tobytes()) not in self._judged:
            parts = []
            if self._traced.constraints:
                with shielded(x64=x.dtype == np.float64):
                    violation, residuals, allowed = jax.device_get(_traced(self._traced, x[None]))
                parts.append((violation[0], residuals[0], np.isnan(allowed[0, 0])))
            if self._hosted:
                found = self._hosted.evaluate(x[None])
                residuals = np.zeros(0) if found.residuals is None else found.residuals[0]
                parts.append((found.violation[0], residuals, found.value[0] == np.inf))
            joined = np.concatenate([np.zeros(0), *(part[1] for part in parts)])
            total, barred = sum(part[0] for part in parts), any(part[2] for part in parts)
            self._judged[key] = float(total), joined[joined != -np.inf], barred
        return self._judged[key]

    def ask(self, spare: bool = True) -> np.ndarray | None:
        """Never a point that a constraint with ``keep_feasible`` bars."""
        for _ in range(_MOST_BARRED):
            if (x := super().ask(spare)) is None or not (self._guarded and self.judged(x)[2]):
                return x
            self.asked -= 1
            self.tell(x, np.inf, *self.judged(x)[:2])
        raise ValueError(
            f"{_MOST_BARRED} points in a row violate a constraint with keep_feasible: give one "
            "that meets it, or narrow the bounds"
        )

    def measured(self, x: np.ndarray, value: float, own: np.ndarray) -> float:
        """Take a value, and the constraints that were measured with it. Gives their violation.

        A point counts with the mean of those of its results that are no failures.
        """
        computed, residuals, _ = self.judged(x)
        told = self._results.setdefault(key := self.settled(x)[1], [])
        told.append((value, own))
        sound = [(a, b) for a, b in told if not np.isnan(a + b.sum())] or told[-1:]
        mean, limits = (np.mean(part, axis=0) for part in zip(*sound, strict=True))
        violation = computed + float(np.maximum(limits, 0).sum())
        self.tell(x, mean, violation, np.append(residuals, limits), anew=len(told) > 1)
        rank = (np.inf, np.inf) if np.isnan(mean + violation) else (violation, mean)
        self._means[key] = entry = x, mean, violation, *rank
        rivals = self._means.values() if len(told) > 1 else (self._leader or entry, entry)
        self._leader = min(rivals, key=lambda one: one[3:])
        return computed + float(np.maximum(own, 0).sum())

    def result(self, nfev: int, status: Status) -> Result:
        """With a flat ``x``, in NumPy."""
        x, value, violation, *_ = self._leader or (self.cube.outward(self.best.u), np.nan, 0.0)
        success = bool(violation <= 0 and np.isfinite(value))
        members = self.cube.outward(self.ranked(_MEMBERS))
        violation = np.inf if np.isnan(violation) else violation
        counts = np.int64(nfev), np.int64(nfev)
        fields: Any = np.float64(value), *counts, np.float64(violation), np.int32(status)
        return Result(x, *fields, np.bool_(success), None, members)  # type: ignore[call-arg, arg-type]

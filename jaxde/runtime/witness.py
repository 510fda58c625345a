"""Whether a stored state belongs to this objective, judged by evaluating a few points again.

That is the test for host functions, which have no identity that outlasts their process, and for
JAX functions whose code has been rewritten.
"""

from typing import Any

import jax
import numpy as np

from jaxde.core.fitness import Fitness
from jaxde.engine import outcome
from jaxde.engine.job import Job
from jaxde.evaluate.evaluator import Evaluator
from jaxde.runtime.runner import Runner
from jaxde.runtime.stepped import SteppedRunner
from jaxde.storage.checkpoint import Stored
from jaxde.storage.migration import as_first_drawn
from jaxde.variables.bounds import Domain

_MOST_RESIDUALS = 2000

_violations = jax.jit(Evaluator.violations)


def listed(residuals: Any) -> list[float]:
    """The residuals of one point as a header holds them, with 0 for what is not finite."""
    row = np.ravel(() if residuals is None else residuals)[:_MOST_RESIDUALS]
    return np.where(np.isfinite(row), row, 0).tolist()


def traced_residuals(runner: Runner, domain: Domain) -> list[float]:
    """The traced constraints' residuals at one point.

    Unlike a violation, they show a changed limit on either side of it.
    """
    if not runner.evaluator.constraints:
        return []
    constraints = Evaluator(constraints=runner.evaluator.constraints)
    return listed(_violations(constraints, domain.inner_point()[None])[1])


def _numbers(fitness: Fitness) -> np.ndarray:
    """The first run's values, and then any violation."""
    return np.hstack([leaf[0] for leaf in jax.tree.leaves(fitness)])


def _for_job(runner: Runner, job: Job) -> Runner:
    return type(runner)(job, runner.evaluator, runner.seed, runner.placement)


def _evaluated(runner: Runner, run: int, x: Any) -> tuple[np.ndarray, list[float]]:
    """The fitness and the host's residuals at ``x``, or at the last point of the first batch."""
    if isinstance(runner, SteppedRunner) and runner.evaluator.hosted is not None:
        runner.evaluator.hosted.close()  # and so forgets what it has seen
        group = runner.started(run)
        runner.overrule(group, (runner.last_point(group) if x is None else x)[None])
    else:
        if x is not None:  # in a box that is one point, the compiled program evaluates that point
            runner = _for_job(runner, runner.job.replace(space=runner.job.space.only(x)))
        group = runner.started(run)
    runner.advance(group, 1)
    return _numbers(runner.state(group).witness), listed(group.witness and group.witness.residuals)


def _differ(stored: list[float], found: list[float], eps: float) -> bool:
    if not stored or not found:  # the file is older than this test
        return False
    return len(stored) != len(found) or not np.allclose(found, stored, eps ** (2 / 3), 0)


def contradiction(runner: Runner, run: int, stored: Stored, domain: Domain) -> str | None:
    """Why the stored state cannot be this objective's, in words; None if it can."""
    state, eps = stored.state, float(np.finfo(runner.job.space.dtype).eps)
    if _differ(stored.residuals.get("traced", []), traced_residuals(runner, domain), eps):
        return "a constraint or its limits differ"
    if stored.lineage is not None:
        runner = _for_job(runner, as_first_drawn(runner.job, stored.lineage, domain))
    first, best = _numbers(state.witness), _numbers(state.best.fitness)
    values = runner.job.objectives or 1
    # The best point may come from a batch of another shape, which rounds differently.
    scale = np.nan_to_num(np.abs(first), posinf=0) + (np.arange(len(first)) >= values)
    points: list[Any] = [(None, first, 100 * eps if stored.lineage is None else eps**0.5, 0)]
    # Under noise the best value is a mean, or not yet known.
    if not (runner.evaluator.noisy or runner.job.noisy):
        points.append((state.best.x[0], best, eps**0.5, 1000 * eps * scale))
    for x, fitness, rtol, atol in points:
        found, residuals = _evaluated(runner, run, x)
        close = np.isclose(found, fitness, rtol, atol, equal_nan=True)
        is_barred = len(found) > values and found[0] == np.inf and found[-1] > 0
        agrees = (close[values:] if is_barred else close).all()  # a barred point has no value
        if agrees and (
            x is not None or not _differ(stored.residuals.get("host", []), residuals, eps)
        ):
            continue
        # A function that disagrees with itself is noisy, and so cannot be told from another.
        again = _evaluated(runner, run, x)
        if not np.array_equal(found, again[0], equal_nan=True) or residuals != again[1]:
            return None
        if agrees:
            return "a constraint or its limits differ"
        gave = f"one point gave {fitness} there, and gives {found} here"
        return f"the objective or a constraint differs: {gave}"
    is_exact = not (runner.evaluator.noisy or runner.job.noisy)
    return (
        _stale_result(runner, stored, 1000 * eps * scale[:values])
        if stored.is_edited and is_exact
        else None
    )


@jax.jit
def _fitness(evaluator: Evaluator, x: Any, outside: Any) -> tuple[Any, Any]:
    return evaluator.values(x, None, outside), evaluator.violations(x, outside)[0]


def _stale_result(runner: Runner, stored: Stored, atol: np.ndarray) -> str | None:
    """Evaluate every feasible point of the result: the front or the best point of each run."""
    job, evaluator = runner.job, runner.evaluator
    found = outcome.result(job, stored.state, np)
    kept, values = (found.mask, found.values) if job.objectives else (found.success, found.fun)
    if kept.sum() <= (not job.objectives and kept[0]):  # that one has been checked
        return None
    x, values, rtol = found.x[kept], values[kept], float(np.finfo(job.space.dtype).eps) ** 0.5

    def measured() -> np.ndarray:
        hosted = evaluator.hosted
        outside = hosted and hosted.padded(np.asarray(evaluator.for_host(x)), len(x))
        if hosted is not None:
            hosted.close()  # and so forgets what it has seen
        again, violation = _fitness(evaluator.replace(hosted=None), x, outside)
        violation = np.zeros(len(x)) if violation is None else violation
        return np.column_stack([again, violation])

    again = measured()
    stale = ~np.isclose(again[:, :-1], values.reshape(len(x), -1), rtol, atol).all(axis=1)
    stale |= ~(again[:, -1] <= rtol)
    if not stale.any() or not np.array_equal(again, measured(), equal_nan=True):
        return None
    return f"the objective or a constraint differs at {stale.sum()} of the result's {len(x)} points"

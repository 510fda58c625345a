"""From the options of a call to its job: the algorithm with its sizes, and when to stop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.api.options import Options
from jaxde.backend.tracing import is_traced
from jaxde.core import capacity
from jaxde.core.protocol import Task
from jaxde.engine import history
from jaxde.engine.code import code_of
from jaxde.engine.job import Job
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Outline
from jaxde.planning import choice
from jaxde.storage.checkpoint import Decisions
from jaxde.variables.bounds import Domain

EVALS_PER_VARIABLE = 10_000
_MOST_POPULATION = 2**28  # bytes, beyond which a result goes without the members


def _counter() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.int64))


def _or_none(budget: int | None) -> int | None:
    """A budget that the counter cannot exceed is none."""
    return None if budget is None or budget >= np.iinfo(_counter()).max else budget


def _with_variables(task: Task, domain: Domain) -> Task:
    """With what the planner must know of each variable."""
    return task._replace(
        free=int(np.sum(domain.written[0] != domain.written[1])),
        discrete=tuple(domain.discrete.tolist()),
        unordered=tuple(domain.unordered.tolist()),
    )


def make_job(
    options: Options,
    domain: Domain,
    evaluator: Evaluator,
    *,
    differentiable: Callable[[], bool] | None = None,
    costly: bool = False,
    workers: int = 1,
    earlier: Decisions | None = None,
    warm: bool | None = None,
    debug_nans: bool = False,
    wanted: Any = True,
) -> Job:
    """The job of a call.

    Args:
        options: those of the call.
        domain: its variables.
        evaluator: its functions.
        differentiable: asked in place of the evaluator, and only if the algorithm cares.
        costly: the default may spend time to save evaluations.
        workers: the points that the objective takes at once.
        earlier: what the call that began a checkpoint decided. Sizes then follow from its budgets.
        warm: whether the first population may be an earlier one; by default if ``x0`` fills it.
        debug_nans: keep a point that gave NaN.
        wanted: a traced flag. Where it is false, the search ends after one evaluation.
    """
    space, starts = domain.space, 0 if domain.starts is None else len(domain.starts)
    algorithm = choice.suited(options.algorithm, evaluator.objectives)
    most = np.iinfo(_counter()).max
    budgets = [n and min(n, most) for n in (options.max_evals, options.max_generations)]
    if budgets == [None, None]:
        budgets[0] = min(most, EVALS_PER_VARIABLE * space.dim)
    evals, generations = map(_or_none, earlier.budgets) if earlier else budgets
    wants_gradient = options.polish or algorithm.uses_gradient
    costly = costly and options.tol is None and not is_traced(space.integers)
    task = Task(
        space.dim,
        evals,
        generations,
        evaluator.constrained,
        wants_gradient and (differentiable or evaluator.differentiable)(),
        residuals=evaluator.residuals,
        noisy=bool(options.noisy),
        shared=options.noisy == "shared",
        width=options.width,
        workers=workers,
        starts=starts,
        bounded=domain.is_bounded,
        polish=options.polish,
        costly=costly and (earlier is None or earlier.planned),
        probes=earlier is None or earlier.probes,
    )
    algorithm = choice.choose(algorithm, _with_variables(task, domain) if task.costly else task)
    members = algorithm.population or 1
    capacity.require_population(members, space.dim, space.dtype.itemsize)
    _require_room_for_result(options, space.dim, space.dtype.itemsize)
    if options.noisy and budgets[0] is None:  # its races are measured in evaluations
        budgets[0] = min(most, members * (budgets[1] + 1))

    def real(value: object) -> Any:
        return (jnp if is_traced(value) else np).asarray(value, space.dtype)

    with np.errstate(over="ignore"):
        levels = options.target, options.tol, options.accuracy
        algorithm, (target, tol, accuracy) = jax.tree.map(real, (algorithm, levels))
    counts: list[Any] = [np.asarray(most if n is None else n, _counter()) for n in budgets]
    if warm is None:
        warm = 2 * starts > members and algorithm._warms_up and not evaluator.objectives
    job = Job(
        algorithm,
        space,
        domain.starts,
        max_evals=jnp.where(wanted, counts[0], 1) if is_traced(wanted) else counts[0],
        max_generations=counts[1],
        target=target,
        tol=tol,
        accuracy=accuracy,
        constrained=evaluator.constrained,
        history=options.history,
        debug_nans=debug_nans,
        population=(options.runs or 1) * members * space.dim * space.dtype.itemsize
        <= _MOST_POPULATION,
        warm=warm,
        objectives=evaluator.objectives,
        noisy=task.noisy,
    )
    outline = Outline(job.constrained, task.residuals, task.differentiable, job.objectives)
    return job.replace(code=code_of(job, outline))


def _require_room_for_result(options: Options, dim: int, itemsize: int) -> None:
    runs, entries = options.runs or 1, dim + 8 + 6 * history.SLOTS * options.history
    capacity.require(
        3 * runs * entries * itemsize, f"the result of {runs:,} runs", "use fewer runs"
    )

"""From the options of a call to its job: the algorithm with its sizes, and when to stop."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxde import algorithms
from jaxde.backend.tracing import is_traced
from jaxde.core import capacity, checks
from jaxde.core.protocol import Algorithm, Task, describe
from jaxde.engine.job import Job
from jaxde.variables.bounds import Domain

EVALS_PER_VARIABLE = 10_000
_WHY_NOT = {
    "target": "no one value ends the search. Stop it with a callback",
    "tol": "a front stays spread out. Give a budget, or stop it with a callback",
    "polish": "there is no best point to polish. Pass one as x0 to jaxde.minimize",
    "noisy": "a front would keep the luckiest values. Average or fix the noise in the function",
}


def as_algorithm(algorithm: Any) -> Algorithm:
    """An algorithm object from a name, a class or an object."""
    if isinstance(algorithm, str):
        return algorithms.get(algorithm)
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        return algorithm()
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be a name or a jaxde.Algorithm, not {algorithm!r}")
    return algorithm


def is_default(algorithm: Algorithm) -> bool:
    """Whether it is ``auto`` with no parameter changed."""
    return type(algorithm) is algorithms.Auto and describe(algorithm) == describe(algorithms.Auto())


def _suited(given: object, objectives: int) -> Algorithm:
    """The algorithm, if it is one for that many objectives. The default for several is GDE3."""
    algorithm = as_algorithm(given)
    if objectives and isinstance(given, str) and algorithm.name == "auto":
        return algorithms.get("gde3")
    if objectives and not algorithm._for_fronts:
        raise ValueError(f'{algorithm.name} minimises one objective: for several, use "gde3"')
    if algorithm._for_fronts and not objectives:
        raise ValueError(
            f"{algorithm.name} is for several objectives: call jaxde.pareto, or give a Solver "
            "their number, objectives=2"
        )
    return algorithm


def refuse_for_fronts(**options: Any) -> None:
    """Those that have no meaning with several objectives, if they are given."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"{name} has no meaning with several objectives: {_WHY_NOT[name]}")


def _prepared(algorithm: Algorithm, task: Task) -> Algorithm:
    """The algorithm with its sizes filled in, and room for the starting points."""
    points = task.starts
    if task.width is not None and not isinstance(algorithm, algorithms.Auto):
        if algorithm.population not in (None, task.width):
            raise ValueError(
                f"width={task.width} is the population of {algorithm.name}, which already has "
                f"population={algorithm.population}: give one of the two"
            )
        algorithm = algorithm.replace(population=task.width)
    if points > (algorithm.population or points):
        raise ValueError(
            f"x0 has {points} points but the population only {algorithm.population}: "
            f"give fewer, or set {'size' if algorithm._for_fronts else 'population'}={points}"
        )
    if algorithm.population is None and points > algorithm.default_population(task):
        algorithm = algorithm.replace(population=points)
    return algorithm.prepare(task)


def _frugal(algorithm: Algorithm, task: Task, domain: Domain) -> Algorithm | None:
    """The default for a small budget, if that is what the job has and the default is unchanged."""
    from jaxde.planning import frugal, plans

    evals, free = task.max_evals or math.inf, int(np.sum(domain.written[0] != domain.written[1]))
    small = evals <= min(frugal.MOST_EACH * max(free, 2), frugal.MOST_EVALS)
    small &= free <= frugal.MOST_VARIABLES
    if (
        not small
        or task.max_generations is not None
        or task.noisy
        or (task.width or 0) > evals / 10
    ):
        return None
    if not is_default(algorithm) or is_traced(domain.space.integers):
        return None
    members, rows = max(plans.FIRST_POINTS, task.width or 0, task.starts), max(8, free + 2)
    return frugal.Frugal(
        members,
        rows=task.width or rows,
        full=bool(task.width),
        room=members + 2 ** math.ceil(math.log2(1.3 * max(evals, rows))),
        residuals=task.residuals,
        discrete=tuple(domain.discrete.tolist()),
        unordered=tuple(domain.unordered.tolist()),
    )


def make_job(
    algorithm: str | Algorithm,
    domain: Domain,
    *,
    constrained: bool,
    differentiable: Callable[[], bool],
    residuals: int = 0,
    noisy: bool | str = False,
    width: int | None = None,
    max_evals: float | None = None,
    max_generations: float | None = None,
    target: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    polish: bool = False,
    history: bool = False,
    accuracy: float | None = None,
    debug_nans: bool = False,
    warm: bool = True,
    planned: tuple[int, int] | None = None,
    costly: bool = False,
    objectives: int = 0,
) -> Job:
    """Check the options. ``differentiable()`` is called only if the algorithm cares.

    Sizes follow from the ``planned`` budgets, those of a checkpoint's first call, if there are any.
    With a ``costly`` objective the default may spend time to save evaluations.
    """
    algorithm, space, points = _suited(algorithm, objectives), domain.space, domain.starts
    if max_evals is None and max_generations is None:
        max_evals = EVALS_PER_VARIABLE * space.dim
    counter = np.dtype(jax.dtypes.canonicalize_dtype(np.int64))
    most = np.iinfo(counter).max
    evals = None if max_evals is None else min(most, checks.count("max_evals", max_evals))
    generations = None
    if max_generations is not None:
        generations = min(most, checks.count("max_generations", max_generations, 0))
    if target is not None:
        checks.within("target", target)
    if tol is not None:
        checks.within("tol", tol, 0)
    if noisy and polish:
        raise ValueError("polish=True needs exact values, so it cannot go with noisy=True")
    gradient = (polish or algorithm.uses_gradient) and differentiable()
    sizes = [n if n < most else None for n in planned] if planned else (evals, generations)
    task = Task(space.dim, sizes[0], sizes[1], constrained, gradient, residuals, bool(noisy))
    width = None if width is None else checks.count("width", width, 4)
    starts = 0 if points is None else len(points)
    task = task._replace(
        shared=noisy == "shared", width=width, starts=starts, bounded=domain.is_bounded
    )
    frugal = costly and tol is None and _frugal(algorithm, task, domain)
    algorithm = frugal or _prepared(algorithm, task)
    members = algorithm.population
    assert members is not None
    capacity.require_population(members, space.dim, space.dtype.itemsize)
    if polish and not algorithm.uses_gradient and (gradient or space.dim <= capacity.MOST_DENSE):
        from jaxde.algorithms.polished import Polished

        algorithm = Polished.around(algorithm, task)
    if noisy:
        from jaxde.algorithms.noisy import Noisy
        from jaxde.algorithms.shared_noise import SharedNoise

        # Its races are measured in evaluations.
        evals, first = (
            n or min(most, members * ((steps or 0) + 1))
            for n, steps in ((evals, generations), sizes)
        )
        algorithm = (SharedNoise if task.shared else Noisy).around(
            algorithm, task._replace(max_evals=first)
        )

    def real(value: object) -> Any:
        return (jnp if is_traced(value) else np).asarray(value, space.dtype)

    with np.errstate(over="ignore"):
        algorithm, levels = jax.tree.map(real, (algorithm, (target, tol, accuracy)))
    budgets: Any = [np.asarray(most if n is None else n, counter) for n in (evals, generations)]
    stops: tuple[Any, Any, Any, Any, Any] = (*budgets, *levels)
    return Job(
        algorithm,
        space,
        points,
        *stops,
        constrained,
        bool(history),
        debug_nans,
        warm=warm and 2 * starts > members and not (frugal or objectives),
        objectives=objectives,
    )

"""``minimize``, the way in."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxde.core import checks
from jaxde.core.bounds import make_space
from jaxde.core.problem import Problem
from jaxde.core.protocol import Algorithm
from jaxde.core.random import as_key
from jaxde.core.result import Result
from jaxde.engine.constraints import as_list
from jaxde.engine.driver import Watch
from jaxde.engine.job import Job, as_args, make_job
from jaxde.engine.objective import Objective, constraint_terms, objective_term
from jaxde.engine.progress import progress_bar
from jaxde.engine.search import search


def minimize(
    fun: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    algorithm: str | Algorithm = "auto",
    args: Any = (),
    seed: Any = 0,
    runs: int | None = None,
    max_evals: float | None = None,
    max_generations: float | None = None,
    target: float | None = None,
    tol: float | None = None,
    max_time: float | None = None,
    x0: Any = None,
    constraints: Any = None,
    integers: Any = None,
    polish: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    batching: str = "auto",
) -> Result:
    """Find the global minimum of a function within bounds.

    Without ``max_time``, ``progress``, ``callback`` and ``checkpoint`` the call is pure: it works
    inside ``jit``, ``vmap``, ``scan`` and ``grad``. It computes in the dtype of the bounds.

    Args:
        fun: ``fun(x, *args) -> scalar`` for one point, traceable by JAX; or ``jaxde.host(...)``;
            or a problem, which brings its own bounds and whose error is minimised.
        bounds: ``(low, high)`` pairs, SciPy's ``Bounds``, or ``jaxde.Bounds``.
        algorithm: one of ``jaxde.algorithms.names()``, or an algorithm object.
        args: further arguments. New data of the same shape needs no new compilation.
        seed: an int or a JAX key.
        runs: the number of independent runs. Each field of the result gains a leading axis.
        max_evals: the budget of each run; 10,000 per variable if no budget is given.
        max_generations: a budget in generations. The first one to be spent ends the run.
        target: stop at a feasible point with this value or less.
        tol: stop once the population spans at most this share of the box in every variable.
        max_time: stop after this many seconds, compilation apart.
        x0: one point or several, placed in the first population.
        constraints: ``g(x, *args)``, feasible where all entries are at most 0; a
            ``jaxde.Constraint``; one of SciPy's constraint objects; or a list of these.
        integers: booleans shaped like ``x``, true where a variable is a whole number.
        polish: refine the best point with L-BFGS, within the budget. ``auto`` always does.
        history: record the best value, the counts and the adaptive parameters over time.
        progress: show a progress bar on standard error.
        callback: called with the result so far between chunks. It stops the run by returning
            True or raising ``StopIteration``.
        checkpoint: a file to save to every few seconds, and to resume from if it exists.
        batching: ``"vmap"`` forces the layout of accelerators on any device.

    Returns:
        The best point found, its value, and why the search stopped.
    """
    if max_time is not None:
        checks.within("max_time", max_time, 0)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}")
    batching = checks.known("batching", batching, ("auto", "vmap"))
    runs = None if runs is None else checks.count("runs", runs)
    key = as_key(seed)
    job, objective = set_up(
        fun,
        bounds,
        algorithm,
        args=args,
        constraints=constraints,
        integers=integers,
        max_evals=max_evals,
        max_generations=max_generations,
        target=target,
        tol=tol,
        x0=x0,
        polish=polish,
        history=bool(history),
    )
    with progress_bar(job.algorithm.name, progress) as report:
        watch = Watch(max_time, callback, checkpoint, report)
        return search(job, objective, key, runs, batching, watch, args)


def set_up(
    fun: Any,
    bounds: Any,
    algorithm: Any,
    *,
    args: Any = (),
    constraints: Any = None,
    integers: Any = None,
    **options: Any,
) -> tuple[Job, Objective]:
    """Check a call, and turn it into a job and its objective."""
    offset, noisy, args = 0.0, False, as_args(args)
    if isinstance(fun, Problem):
        bounds = fun.bounds if bounds is None else bounds
        integers = fun.integers if integers is None else integers
        constraints = as_list(fun.constraints) + as_list(constraints)
        offset, noisy, fun = fun.optimum - fun.bias, fun.noisy, fun.objective
    elif bounds is None:
        raise TypeError(
            "minimize needs bounds, such as [(-5, 5)] * 3, unless it is given a problem"
        )
    space = make_space(bounds, integers)
    shift: Any = np.asarray(offset, space.dtype) if offset else None
    objective = Objective(
        objective_term(fun, space, args, noisy),
        constraint_terms(constraints, space, args),
        shift,
        noisy,
    )
    if noisy and objective.on_host:
        raise ValueError("a noisy problem draws from JAX keys, so no part of it can be jaxde.host")
    job = make_job(
        algorithm,
        space,
        constrained=bool(objective.constraints),
        differentiable=lambda: objective.differentiable(space),
        **options,
    )
    return job, objective

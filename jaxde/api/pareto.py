"""``pareto``: the whole trade-off between several objectives."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from jaxde.api.call import solve
from jaxde.api.options import Options
from jaxde.core import checks
from jaxde.core.front import Front
from jaxde.core.problem import Problem
from jaxde.core.protocol import Algorithm
from jaxde.core.types import BoundsLike, ConstraintsLike, PyTree, Seed
from jaxde.evaluate.objective_set import ObjectiveSet
from jaxde.planning.choice import as_algorithm

_SIZE, _GENERATIONS = 100, 250


def pareto(
    fun: Callable[..., Any] | Problem,
    bounds: BoundsLike = None,
    *,
    size: int | None = None,
    objectives: int | Sequence[str] | None = None,
    algorithm: str | Algorithm = "gde3",
    args: PyTree = (),
    seed: Seed = 0,
    runs: int | None = None,
    max_evals: float | None = None,
    max_generations: float | None = None,
    max_time: float | None = None,
    x0: PyTree = None,
    constraints: ConstraintsLike = None,
    integers: PyTree = None,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Front], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    batching: str = "auto",
    fast_math: bool = True,
    scale: PyTree = None,
    chunk: int | None = None,
    has_aux: bool = False,
    log: bool = False,
    **others: Any,
) -> Front:
    """Minimise 2 to 10 objectives at once: find points that no other beats in all of them.

    Args:
        fun: ``fun(x, *args)`` gives a vector, or a dict of numbers. It is written with
            ``jax.numpy``, or is a ``jaxde.host`` or ``jaxde.batched`` function. To maximise an
            objective, negate it. A point with a value that is not finite has failed.
        bounds: as for ``minimize``.
        size: the most points of the front, which is also the population; by default 100.
        objectives: names for the entries of a vector, or their number. Only a host function with
            traced ``args`` or bounds needs this.
        algorithm: "gde3", or a ``jaxde.algorithms.GDE3``.
        args: further arguments. Anything but a tuple is one argument.
        seed: an int or a JAX key.
        runs: the number of independent runs. Each field of the front gains a leading axis.
        max_evals: the budget of each run; by default 250 for each point of ``size``.
        max_generations: a budget in generations.
        max_time: stop after this many seconds, compilation apart.
        x0: points for the first population, such as the ``x`` of an earlier front.
        constraints: as for ``minimize``. Only feasible points are on the front.
        integers: booleans shaped like ``x``, true where a variable is a whole number.
        history: record each objective's least value, the counts, F and CR over time.
        progress: show a progress bar on standard error.
        callback: called with the front so far. It stops the run by returning True.
        checkpoint: a file to save to, and to go on from if it exists.
        batching: as for ``minimize``.
        fast_math: as for ``minimize``.
        scale: as for ``minimize``.
        chunk: as for ``minimize``.
        has_aux: ``fun`` returns ``(values, aux)``, and ``front.aux`` has a row for each point.
        log: keep every evaluation of a ``jaxde.host`` objective, as ``front.log``.
        **others: ``width`` is another name for ``size``. ``target``, ``tol``, ``polish`` and
            ``noisy`` have no meaning for a front, and are refused.

    Returns:
        The feasible points that no other dominates, and their values.

    >>> front = jaxde.pareto(lambda x: (x[0] ** 2, (x[0] - 2) ** 2), [(-5, 5)], size=20)
    >>> front.fun.shape, round(float(front.x.max()), 1)
    ((20, 2), 2.0)
    """
    # These are options of `minimize`, which are refused with their reason unless they are off.
    names = others.keys() & {"target", "tol", "polish", "noisy"}
    refused = {name: value for name in names if (value := others.pop(name)) is not False}
    width, gradient = others.pop("width", None), others.pop("gradient", False)
    if others:
        raise TypeError(f"pareto() got an unexpected keyword argument {next(iter(others))!r}")
    if getattr(getattr(fun, "objective", fun), "asynchronous", False):
        raise ValueError("pareto selects from whole generations: drop asynchronous=True")
    own = as_algorithm(algorithm).population
    sizes = {checks.count("size", n, 4) for n in (size, width, own) if n is not None} or {_SIZE}
    if len(sizes) > 1:
        raise ValueError("size, width and the algorithm's population are one thing: give one")
    (size,) = sizes
    if max_evals is None and max_generations is None:
        max_evals = _GENERATIONS * size
    options = Options(
        objectives=ObjectiveSet(objectives),
        width=size,
        algorithm=algorithm,
        args=args,
        seed=seed,
        runs=runs,
        max_evals=max_evals,
        max_generations=max_generations,
        max_time=max_time,
        x0=x0,
        constraints=constraints,
        integers=integers,
        history=history,
        progress=progress,
        callback=callback,
        checkpoint=checkpoint,
        batching=batching,
        fast_math=fast_math,
        scale=scale,
        chunk=chunk,
        has_aux=has_aux,
        gradient=gradient,
        log=log,
        **refused,
    )
    return solve(fun, bounds, options)

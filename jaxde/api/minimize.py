"""``minimize``, the way in."""

import os
from collections.abc import Callable
from typing import Any

from jaxde.api.call import solve
from jaxde.api.options import Options
from jaxde.core.problem import Problem
from jaxde.core.protocol import Algorithm
from jaxde.core.result import Result
from jaxde.core.types import BoundsLike, ConstraintsLike, PyTree, Seed


def minimize(
    fun: Callable[..., Any] | Problem,
    bounds: BoundsLike = None,
    *,
    algorithm: str | Algorithm = "auto",
    args: PyTree = (),
    seed: Seed = 0,
    runs: int | None = None,
    max_evals: float | None = None,
    max_generations: float | None = None,
    target: float | None = None,
    tol: float | None = None,
    max_time: float | None = None,
    x0: PyTree = None,
    constraints: ConstraintsLike = None,
    integers: PyTree = None,
    polish: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    batching: str = "auto",
    fast_math: bool = True,
    noisy: bool | str = False,
    scale: PyTree = None,
    width: int | None = None,
    chunk: int | None = None,
    has_aux: bool = False,
    gradient: bool = True,
    log: bool = False,
) -> Result:
    """Find the global minimum of a function, within bounds or round a starting point.

    Without ``max_time``, ``progress``, ``callback``, ``log`` and ``checkpoint`` the call is pure:
    it works inside ``jit``, ``vmap``, ``scan`` and ``grad``. It computes in the dtype of the
    bounds, or without them in that of ``x0``.

    Args:
        fun: ``fun(x, *args)`` gives one number for one point, and is written with ``jax.numpy``.
            For any other Python function, pass ``jaxde.host(fun)``. A built-in problem brings its
            own bounds, and its error is minimised.
        bounds: ``(low, high)`` pairs, where equal limits fix a variable; a dict of pairs, ``Real``,
            ``Integer`` and ``Choice``; ``jaxde.Bounds``; or SciPy's ``Bounds``. With ``x0`` they
            may be left out.
        algorithm: one of ``jaxde.algorithms.names()``, or an algorithm object.
        args: further arguments. Anything but a tuple is one argument.
        seed: an int or a JAX key.
        runs: the number of independent runs. Each field of the result gains a leading axis.
        max_evals: the budget of each run; 10,000 per variable if no budget is given.
        max_generations: a budget in generations. The first one to be spent ends the run.
        target: stop at a feasible point with this value or less.
        tol: stop once the population spans at most this share of the box in every variable, or
            all its values are equal.
        max_time: stop after this many seconds, compilation apart.
        x0: one point or several, placed in the first population. Without bounds it is one point:
            an array, a pytree or a model, whose structure ``x`` has.
        constraints: ``g(x, *args)``, feasible where all entries are at most 0; a
            ``jaxde.Constraint``; one of SciPy's constraint objects; or a list of these.
        integers: booleans shaped like ``x``, true where a variable is a whole number.
        polish: end with a local search from the best point, within the budget. ``auto`` always
            has one.
        history: record the best value, the counts and the adaptive parameters over time.
        progress: show a progress bar on standard error.
        callback: called with the result so far, about every 50 ms. It stops the run by returning
            True or raising ``StopIteration``.
        checkpoint: a file to save to every few seconds, and to go on from if it exists, also with
            a larger budget.
        batching: ``"vmap"`` forces the layout of accelerators on any device.
        fast_math: on a CPU, evaluate float64 ``sin``, ``cos``, ``log`` and ``pow`` with vectorised
            versions, which are within 2 ulp. False keeps XLA's own.
        noisy: the objective is random. A JAX function is then called as ``fun(x, key, *args)``.
            The result is the best estimate of the mean's minimiser, with an unbiased value. With
            ``"shared"``, all points of a batch get the same key, as for a minibatch.
        scale: the standard deviation of the first points round ``x0``: a number, or a pytree like
            ``x``. Without bounds it is by default half the root mean square of ``x0``.
        width: about how many points to evaluate in each step. For a named algorithm it is the
            population.
        chunk: evaluate at most so many points of a run at once. The search stays the same. By
            default it is what fits in memory.
        has_aux: ``fun`` returns ``(value, aux)``, and ``result.aux`` is that of ``result.x``.
        gradient: False never differentiates the objective.
        log: keep every evaluation of a ``jaxde.host`` objective, as ``result.log``.

    Returns:
        The best point found, its value, and why the search stopped. After Ctrl-C, the
            ``KeyboardInterrupt`` carries the result so far as ``.result``.

    >>> result = jaxde.minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 2)
    >>> result.x.round(6).tolist()
    [1.0, 1.0]
    """
    options = Options(
        algorithm=algorithm,
        args=args,
        seed=seed,
        runs=runs,
        max_evals=max_evals,
        max_generations=max_generations,
        target=target,
        tol=tol,
        max_time=max_time,
        x0=x0,
        constraints=constraints,
        integers=integers,
        polish=polish,
        history=history,
        progress=progress,
        callback=callback,
        checkpoint=checkpoint,
        batching=batching,
        fast_math=fast_math,
        noisy=noisy,
        scale=scale,
        width=width,
        chunk=chunk,
        has_aux=has_aux,
        gradient=gradient,
        log=log,
    )
    return solve(fun, bounds, options)

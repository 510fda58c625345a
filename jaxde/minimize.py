"""``minimize``, the way in."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend import meshes
from jaxde.backend.identity import Same
from jaxde.backend.layout import default_device
from jaxde.backend.settings import Settings, exact_device, shielded
from jaxde.backend.tracing import is_traced, is_transformed
from jaxde.campaigns import asynchronous
from jaxde.core import arrays, checks
from jaxde.core.inputs import materialised
from jaxde.core.problem import Problem
from jaxde.core.protocol import Algorithm
from jaxde.core.pytrees import leaves_in_order
from jaxde.core.result import Result
from jaxde.core.seeds import as_seed
from jaxde.core.types import BoundsLike, ConstraintsLike, PyTree, Seed
from jaxde.evaluate import extras
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.host.function import Host
from jaxde.request import make_request
from jaxde.runtime.driver import Watch
from jaxde.runtime.log import Log
from jaxde.runtime.progress import progress_bar
from jaxde.runtime.search import search
from jaxde.storage import files
from jaxde.storage.checkpoint import begun
from jaxde.variables.bounds import Domain
from jaxde.variables.structure import Structure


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
    path = None if checkpoint is None else files.resolved(checkpoint)
    watch = Watch(max_time, callback, path, log=Log() if log else None)
    if log and not isinstance(getattr(fun, "objective", fun), Host):
        raise ValueError(
            "log=True keeps each call of a Python function: wrap it, jaxde.host(fun), or for a JAX "
            "function use history=True"
        )
    try:
        with progress_bar(str(getattr(algorithm, "name", algorithm)), progress) as watch.report:
            return _for_user(
                fun,
                bounds,
                watch,
                algorithm=algorithm,
                args=args,
                seed=seed,
                runs=runs,
                max_evals=max_evals,
                max_generations=max_generations,
                target=target,
                tol=tol,
                x0=x0,
                constraints=constraints,
                integers=integers,
                polish=polish,
                history=history,
                batching=batching,
                fast_math=fast_math,
                noisy=noisy,
                scale=scale,
                width=width,
                chunk=chunk,
                has_aux=has_aux,
                gradient=gradient,
            )
    except KeyboardInterrupt as interrupt:
        interrupt.result = watch.partial  # type: ignore[attr-defined]
        raise


def _for_user(fun: Any, bounds: BoundsLike, watch: Watch, **options: Any) -> Result:
    """``solve`` in float64 where a host function allows it, and with the arrays that users get."""
    bounds = materialised(bounds)
    options = {k: materialised(v) if k != "args" else v for k, v in options.items()}
    earlier = begun(watch.checkpoint)
    wide = not (earlier and earlier.narrow) and is_widened(fun, (bounds, options))
    with contextlib.ExitStack() as exits:
        if wide and default_device() is None:
            exits.enter_context(jax.default_device(exact_device()))
        theirs = exits.enter_context(shielded(x64=wide))
        result, domain = searched(theirs, fun, bounds, watch, **options)
        if is_traced(result):
            return result
        aux, result = result.aux, result.replace(aux=None)
        if wide and domain.space.dtype == np.float64:
            return arrays.exact(result).replace(aux=aux)
        kept = any(kind.options for kind in domain.structure.kinds)
        return arrays.on_device(result, kept).replace(aux=aux)


def solve(fun: Any, bounds: BoundsLike, watch: Watch, **options: Any) -> Result:
    """``minimize`` for studies and the command line: in JAX's precision, with a NumPy result."""
    with shielded() as theirs:
        return searched(theirs, fun, bounds, watch, **options)[0]


def searched(
    theirs: Settings,
    fun: Any,
    bounds: BoundsLike,
    watch: Watch,
    *,
    seed: Seed,
    runs: int | None,
    batching: str = "auto",
    wanted: Any = True,
    **options: Any,
) -> tuple[Result, Domain]:
    """Under the search's settings. It ends at once where a traced ``wanted`` is false."""
    watch.check()
    batching = checks.known("batching", batching, ("auto", "vmap"))
    runs = None if runs is None else checks.count("runs", runs)
    earlier = begun(watch.checkpoint)
    options |= {"planned": earlier and earlier.budgets, "frugal": not earlier or earlier.frugal}
    job, evaluator, origin, *called = make_request(theirs, fun, bounds, **options)
    seed, mesh = as_seed(seed), jax.sharding.get_abstract_mesh()
    embedded = is_transformed((job, evaluator, seed, wanted))
    with meshes.mesh_of((job, evaluator, seed)) if embedded else meshes.no_mesh():
        if jax.sharding.get_abstract_mesh() != mesh:  # a traced program is tied to its mesh
            job, evaluator, origin, *called = make_request(theirs, fun, bounds, **options)
        if is_traced(wanted):
            job = job.replace(max_evals=jnp.where(wanted, job.max_evals, 1))
        with _in_users_terms(watch, structure := origin.domain.structure, evaluator, theirs):
            try:
                if getattr(called[0], "asynchronous", False):
                    given = job, evaluator, origin.domain, seed, watch
                    result = asynchronous.search(*given, {**options, "runs": runs, "jit": embedded})
                else:
                    result = search(job, evaluator, seed, runs, batching, watch, origin, embedded)
            finally:
                log = watch.log and Same(watch.log.table(structure, evaluator, runs is not None))
                watch.partial = watch.partial and watch.partial.replace(_log=log)
    fun, form = called
    if form.has_aux and not isinstance(fun, Host):
        with theirs.applied():
            aux = extras.of_jax_function(fun, origin.args, form.noisy, result.x, structure, seed)
        result = result.replace(aux=aux)
    return _shaped(result.replace(_log=log), structure), origin.domain


def _shaped(result: Result, structure: Structure) -> Result:
    members = None if result.population is None else structure.unflatten(result.population, True)
    return result.replace(x=structure.unflatten(result.x, True), population=members)


@contextlib.contextmanager
def _in_users_terms(
    watch: Watch, structure: Structure, evaluator: Evaluator, theirs: Settings
) -> Iterator[None]:
    """What the watch sees during a search gets the shape of ``x``, and the user's settings."""
    callback = watch.callback

    def call_back(result: Result) -> object:
        with theirs.applied():
            return callback and callback(_shaped(result, structure))

    watch.callback = None if callback is None else call_back
    watch.on_nan = lambda x: _replay(evaluator, x, theirs)
    try:
        yield
    finally:
        watch.partial = watch.partial and _shaped(watch.partial, structure)


def is_widened(fun: Any, given: Any) -> bool:
    """Whether a call works in float64 although JAX is set to float32: an eager one to a host."""
    if not isinstance(getattr(fun, "objective", fun), Host) or Settings.current().enable_x64:
        return False
    with shielded():
        return not is_transformed(leaves_in_order(given))


def _replay(evaluator: Evaluator, x: np.ndarray, settings: Settings) -> None:
    """Evaluate one point an operation at a time, so that ``jax.debug_nans`` finds the line."""
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), 1)
    keys = keys[0] if evaluator.noisy == "shared" else keys
    with Settings.current()._replace(debug_nans=True, debug_infs=settings.debug_infs).applied():
        if evaluator.fun is not None:
            evaluator.fun(jax.device_put(x[None]), keys if evaluator.noisy else None)
        for constraint, _ in evaluator.constraints:
            constraint(jax.device_put(x[None]))

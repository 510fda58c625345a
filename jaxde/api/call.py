"""One call of ``minimize`` or ``pareto``: from its options, through the search, to its result."""

import contextlib
import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde.api.options import Options
from jaxde.api.results import shaped
from jaxde.api.setup import Setup, setup
from jaxde.backend import meshes, processes
from jaxde.backend.devices import users_device
from jaxde.backend.identity import Same
from jaxde.backend.settings import Settings, shielded
from jaxde.backend.tracing import is_traced, is_transformed
from jaxde.core import arrays, files
from jaxde.core.inputs import materialised
from jaxde.core.pytrees import leaves_in_order
from jaxde.core.result import Result
from jaxde.core.types import BoundsLike
from jaxde.engine import embedded
from jaxde.evaluate import extras
from jaxde.evaluate.host.function import is_host
from jaxde.evaluate.traced.failures import advised
from jaxde.runtime.driver import Driver
from jaxde.runtime.log import Log
from jaxde.runtime.placement import make_runner
from jaxde.runtime.progress import Report, progress_bar
from jaxde.runtime.resuming import Saver
from jaxde.runtime.watch import Costs, Watch
from jaxde.storage.checkpoint import decisions


def is_widened(fun: Any, given: Any) -> bool:
    """Whether a call works in float64 although JAX is set to float32: an eager one to a host."""
    if not is_host(fun) or Settings.current().enable_x64:
        return False
    with shielded(on_host=True):
        return not is_transformed(leaves_in_order(given))


def solve(
    fun: Any,
    bounds: BoundsLike,
    options: Options,
    *,
    for_user: bool = True,
    wanted: Any = True,
    report: Report | None = None,
    costs: Costs | None = None,
) -> Any:
    """The ``Result`` of a call, or with several objectives its ``Front``.

    Args:
        fun: the objective, or a problem.
        bounds: as for ``minimize``.
        options: the rest of the call.
        for_user: a host function is then searched in float64, and other results hold JAX's arrays.
            Otherwise the search has JAX's precision, and the result is in NumPy unless traced.
        wanted: see ``make_job``.
        report: takes the place of the progress bar.
        costs: is filled in.
    """
    bounds = materialised(bounds)
    path = None if options.checkpoint is None else files.resolved(options.checkpoint)
    earlier = None if path is None else decisions(path)
    may_widen = for_user and not (earlier and earlier.narrow)
    wide = may_widen and is_widened(fun, (bounds, vars(options)))
    with contextlib.ExitStack() as exits:
        theirs = exits.enter_context(shielded(x64=wide, on_host=is_host(fun)))
        exits.enter_context(_interrupts_with_results())
        exits.enter_context(advised())
        call = setup(fun, bounds, options, theirs, earlier, wanted)
        mesh, inputs = jax.sharding.get_abstract_mesh(), (call.job, call.evaluator, call.seed)
        exits.enter_context(meshes.mesh_of(inputs) if call.embedded else meshes.no_mesh())
        if jax.sharding.get_abstract_mesh() != mesh:  # a traced program is tied to its mesh
            call = setup(fun, bounds, options, theirs, earlier, wanted)
        if call.embedded:
            result = _embedded(call, options)
        else:
            bar = exits.enter_context(progress_bar(options.algorithm.name, options.progress))
            watch = _watch(call, options, theirs, path, report or bar)
            result = _driven(call, options, watch, costs or Costs())
        if options.has_aux and not is_host(fun):
            result = result.replace(aux=_aux_of_jax_function(call, result.x, theirs))
        result = _shaped(result, call, options, call.log)
    domain = call.origin.domain
    if not for_user or is_traced(result) or (wide and domain.space.dtype == np.float64):
        return result
    with shielded(on_host=is_host(fun)):
        placed = arrays.on_device(result.replace(aux=None), bool(domain.unordered.any()))
    return placed.replace(aux=result.aux)


def compile_ahead(fun: Any, options: Options) -> None:
    """Compile what ``solve`` will need for a problem that JAX traces, and run nothing."""
    with shielded() as theirs, meshes.no_mesh():
        call, runs = setup(fun, None, options, theirs), len(processes.own_share(options.runs))
        make_runner(call.job, call.evaluator, call.seed, runs, options.batching, None)


@contextlib.contextmanager
def _interrupts_with_results() -> Iterator[None]:
    """A ``KeyboardInterrupt`` has a ``result`` even if no run has begun."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        vars(interrupt).setdefault("result", None)
        raise


def _embedded(call: Setup, options: Options) -> Result:
    """The search as a part of the user's own program."""
    if options.needs_python:
        raise ValueError(
            "max_time, progress, callback, log and checkpoint act between compiled chunks, so "
            "they cannot be used inside jit, vmap, grad or scan: call minimize outside, or "
            "drop them"
        )
    if getattr(call.fun, "asynchronous", False):
        raise ValueError(
            "asynchronous=True cannot go with a JAX transformation: drop one of the two"
        )
    if options.has_aux and is_host(call.fun):
        raise ValueError(
            "a host function's aux may be any object, which JAX cannot hold: call minimize "
            "outside jit, vmap, grad and scan, or drop has_aux"
        )
    side_by_side = options.batching == "vmap"
    return embedded.search(call.job, call.evaluator, call.seed, options.runs, side_by_side)


def _watch(
    call: Setup, options: Options, theirs: Settings, path: Path | None, report: Report | None
) -> Watch:
    def call_back(result: Result) -> object:
        with theirs.applied(), users_device():
            return options.callback and options.callback(_shaped(result, call, options))

    callback = None if options.callback is None else call_back
    on_nan = functools.partial(_replay, call, theirs)
    return Watch(options.max_time, callback, path, report, call.log, on_nan)


def _driven(call: Setup, options: Options, watch: Watch, costs: Costs) -> Result:
    """The search driven from Python. The result is in NumPy."""
    job, evaluator, runs = call.job, call.evaluator, processes.own_share(options.runs)
    began = time.perf_counter()
    try:
        if getattr(call.fun, "asynchronous", False):
            from jaxde.api.campaigns import asynchronous  # slow to import

            return asynchronous.search(call, options, watch)
        runner = make_runner(job, evaluator, call.seed, len(runs), options.batching, watch.log)
        costs.devices, costs.compile_seconds = runner.placement.devices, time.perf_counter() - began
        saver = Saver(watch.checkpoint, runner, runs, call.origin) if watch.checkpoint else None
        result = Driver(runner, runs, watch, single=options.runs is None).run(saver)
        return runner.with_aux(processes.gathered(result, options.runs))
    except KeyboardInterrupt as interrupt:
        if (so_far := vars(interrupt).get("result")) is not None:
            vars(interrupt)["result"] = _shaped(so_far, call, options, call.log)
        raise
    finally:
        costs.run_seconds = time.perf_counter() - began - costs.compile_seconds
        if evaluator.hosted is not None:
            evaluator.hosted.finish()


def _shaped(result: Result, call: Setup, options: Options, log: Log | None = None) -> Any:
    if log is not None:
        result = result.replace(_log=Same(log.table(with_runs=options.runs is not None)))
    shape = functools.partial(call.origin.domain.structure.unflatten, given=True)
    return shaped(result, shape, options.objectives)


def _aux_of_jax_function(call: Setup, x: Any, theirs: Settings) -> Any:
    domain, args, *_ = call.origin
    with theirs.with_exact_products().applied():
        return extras.of_jax_function(
            call.fun, args, call.form.noisy, x, domain.structure, call.seed
        )


def _replay(call: Setup, theirs: Settings, x: np.ndarray) -> None:
    """Evaluate one point an operation at a time, so that ``jax.debug_nans`` finds the line."""
    evaluator, keys = call.evaluator, jax.random.split(jax.random.key(0, impl="threefry2x32"), 1)
    keys = keys[0] if evaluator.noisy == "shared" else keys
    with Settings.current()._replace(debug_nans=True, debug_infs=theirs.debug_infs).applied():
        if evaluator.fun is not None:
            evaluator.fun(jax.device_put(x[None]), keys if evaluator.noisy else None)
        for constraint, _ in evaluator.constraints:
            constraint(jax.device_put(x[None]))

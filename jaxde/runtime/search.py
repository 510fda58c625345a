"""From a job to its result: inside a JAX transformation, or driven from Python."""

import contextlib
import time

import jax
import numpy as np

from jaxde.backend import processes
from jaxde.core import capacity
from jaxde.core.result import Result
from jaxde.core.types import Seed
from jaxde.engine import embedded, history
from jaxde.engine.job import Job
from jaxde.evaluate.evaluator import Evaluator
from jaxde.runtime import placement
from jaxde.runtime.driver import Driver, Watch
from jaxde.runtime.host_loop import RelayRunner
from jaxde.runtime.host_turns import TurnRunner
from jaxde.runtime.lanes import Runner
from jaxde.runtime.resuming import Saver
from jaxde.runtime.split import SplitRunner
from jaxde.runtime.whole import WholeRunner
from jaxde.storage.checkpoint import Origin

_MOST_POPULATION = 2**28  # bytes


def _own_runs(runs: int | None) -> range:
    """This process's share. All shares are equally long, so the last may overshoot."""
    if runs is None:
        return range(1)
    share = -(-runs // jax.process_count())
    return range(jax.process_index() * share, (jax.process_index() + 1) * share)


def _runner_that_fits(
    job: Job, evaluator: Evaluator, seed: Seed, place: placement.Placement, runs: int
) -> Runner:
    """A runner whose calls fit in the free memory, with fewer runs side by side if need be."""
    kinds = (TurnRunner, RelayRunner) if evaluator.on_host else (WholeRunner, SplitRunner)
    while True:
        runner = kinds[place.relayed](job, evaluator, seed, place)
        if runner.scratch <= capacity.HARMLESS or runner.scratch <= (room := place.room()):
            return runner
        if not (each := place.width // len(place.devices)) > 1:
            break
        place = place.with_at_most(each * room // runner.scratch, runs)
    # The system would kill a program that does not fit.
    rows, device = evaluator.chunk or job.algorithm.population or 1, place.devices[0]
    chunk = rows * room // runner.scratch
    remedy = f"pass chunk={chunk}" if chunk else "even one point is too large, so shrink the data"
    capacity.require(runner.scratch, f"evaluating {rows:,} points at once", remedy, device)
    return runner


def search(
    job: Job,
    evaluator: Evaluator,
    seed: Seed,
    runs: int | None,
    batching: str,
    watch: Watch,
    origin: Origin,
    embed: bool,
) -> Result:
    """Run a job. The result has a flat ``x``, and unless ``embed`` is in NumPy."""
    entries = job.space.dim + 8 + 6 * history.SLOTS * job.history
    size = 3 * (runs or 1) * entries * job.space.dtype.itemsize
    capacity.require(size, f"the result of {runs or 1:,} runs", "use fewer runs")

    members = (runs or 1) * (job.algorithm.population or 0) * job.space.dim
    if members * job.space.dtype.itemsize > _MOST_POPULATION:
        job = job.replace(population=False)

    if embed:
        if watch.intervenes or watch.report or watch.log:
            raise ValueError(
                "max_time, progress, callback, log and checkpoint act between compiled chunks, so "
                "they cannot be used inside jit, vmap, grad or scan: call minimize outside, or "
                "drop them"
            )
        if evaluator.hosted and any(s.host.has_aux for s in evaluator.hosted.simulations):
            raise ValueError(
                "a host function's aux may be any object, which JAX cannot hold: call minimize "
                "outside jit, vmap, grad and scan, or drop has_aux"
            )
        return embedded.search(job, evaluator, seed, runs, batching == "vmap")

    own, began = _own_runs(runs), time.perf_counter()
    with contextlib.ExitStack() as exits:
        if evaluator.hosted is not None:
            exits.callback(evaluator.hosted.finish)
        place = placement.choose(job, evaluator, len(own), batching, runs is None)
        runner = _runner_that_fits(job, evaluator, seed, place, len(own))
        if watch.log is not None:
            runner.log = watch.log
        watch.devices = runner.placement.devices
        watch.compile_seconds = time.perf_counter() - began
        saver = None if watch.checkpoint is None else Saver(watch.checkpoint, runner, own, origin)
        try:
            result = Driver(runner, own, watch, single=runs is None).run(saver)
        finally:
            watch.run_seconds = time.perf_counter() - began - watch.compile_seconds
        if runs is not None and jax.process_count() > 1:
            result = jax.tree.map(lambda a: np.asarray(a)[:runs], processes.gathered(result))
        if runner.extras is not None:
            result = result.replace(aux=runner.extras.at(np.asarray(result.x)))
    return result

"""From a job to its result: inside a JAX transformation, or driven from Python."""

import contextlib
import time
from typing import Any

import jax
import numpy as np

from jaxde.core import capacity
from jaxde.core.result import Result
from jaxde.engine import history, whole
from jaxde.engine.job import Job
from jaxde.objective.objective import Objective
from jaxde.runtime import layout
from jaxde.runtime.checkpoint import Checkpoint, Origin
from jaxde.runtime.driver import Driver, Watch
from jaxde.runtime.lanes import Runner

_MOST_POPULATION = 2**28  # bytes


def _own_runs(runs: int | None) -> range:
    """This process's share. All shares are equally long, so the last may overshoot."""
    if runs is None:
        return range(1)
    share = -(-runs // jax.process_count())
    return range(jax.process_index() * share, (jax.process_index() + 1) * share)


def _pure(job: Job, objective: Objective, seed: Any, runs: int | None, batching: str) -> Result:
    try:
        return whole.search(job, objective, seed, runs, layout.wants_vmap(objective, batching))
    except Exception as error:
        if not (objective.sequential and "vmap" in str(error)):
            raise
        raise TypeError(
            "the objective uses io_callback, and JAX cannot vmap a loop round that. Use runs=, "
            "jax.lax.map in place of jax.vmap, or jax.pure_callback"
        ) from error


def search(
    job: Job,
    objective: Objective,
    seed: Any,
    runs: int | None,
    batching: str,
    watch: Watch,
    origin: Origin,
    pure: bool,
) -> Result:
    """Run a job. The result has a flat ``x``, and unless ``pure`` is in NumPy."""
    entries = job.space.dim + 8 + 6 * history.SLOTS * job.history
    size = 3 * (runs or 1) * entries * job.space.dtype.itemsize
    capacity.require(size, f"the result of {runs or 1:,} runs", "use fewer runs")

    members = (runs or 1) * (job.algorithm.population or 0) * job.space.dim
    if members * job.space.dtype.itemsize > _MOST_POPULATION:
        job = job.replace(population=False)

    if pure:
        if watch.intervenes or watch.report:
            raise ValueError(
                "max_time, progress, callback and checkpoint act between compiled chunks, so they "
                "cannot be used inside jit, vmap, grad or scan: call minimize outside, or drop them"
            )
        return _pure(job, objective, seed, runs, batching)

    own, began = _own_runs(runs), time.perf_counter()
    with contextlib.ExitStack() as exits:
        if objective.hosted is not None:
            exits.callback(objective.hosted.finish)
        runner = Runner(job, objective, seed, layout.choose(job, objective, len(own), batching))
        watch.compile_seconds = time.perf_counter() - began
        checkpoint = (
            None if watch.checkpoint is None else Checkpoint(watch.checkpoint, runner, own, origin)
        )
        try:
            result = Driver(runner, own, watch, single=runs is None).run(checkpoint)
        finally:
            watch.run_seconds = time.perf_counter() - began - watch.compile_seconds
        if runs is not None and jax.process_count() > 1:
            from jax.experimental.multihost_utils import process_allgather

            result = jax.tree.map(
                lambda a: np.asarray(a)[:runs], process_allgather(result, tiled=True)
            )
    return result

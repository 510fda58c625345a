"""From a job to its result: inside a JAX transformation, or driven from Python."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.result import Result
from jaxde.core.struct import is_traced
from jaxde.engine import derivatives, history, layout, loop, memory, steps
from jaxde.engine.checkpoint import Checkpoint
from jaxde.engine.driver import Driver, Watch
from jaxde.engine.job import Job
from jaxde.engine.lanes import Runner
from jaxde.engine.objective import Objective


@functools.partial(jax.jit, static_argnames=("runs", "vmap"))
def _pure(job: Job, objective: Objective, key: Array, runs: int | None, vmap: bool) -> Result:
    def one(run: Array) -> Result:
        fixed, blind = jax.tree.map(lax.stop_gradient, (job, objective))
        state = loop.advance(fixed, blind, steps.initial(fixed, key, run))
        return derivatives.attach(steps.result(fixed, state), objective, job.space)

    if runs is None:
        return one(jnp.uint32(0))
    numbers = jnp.arange(runs, dtype=jnp.uint32)
    return jax.vmap(one)(numbers) if vmap else lax.map(one, numbers)


def _own_runs(runs: int | None) -> range:
    """This process's share. All shares are equally long, so the last may overshoot."""
    if runs is None:
        return range(1)
    share = -(-runs // jax.process_count())
    return range(jax.process_index() * share, (jax.process_index() + 1) * share)


def search(
    job: Job,
    objective: Objective,
    key: Array,
    runs: int | None,
    batching: str,
    watch: Watch,
    args: Any = (),
) -> Result:
    """Run a job."""
    entries = job.space.dim + 8 + 6 * history.SLOTS * job.history
    size = 3 * (runs or 1) * entries * job.space.dtype.itemsize
    memory.require(size, f"the result of {runs or 1:,} runs", "use fewer runs")

    # Under jit even constants become tracers, which is how a jit without inputs shows itself.
    if is_traced((job, objective, key, jax.device_put(0))):
        if watch.intervenes or watch.report:
            raise ValueError(
                "max_time, progress, callback and checkpoint act between compiled chunks, so they "
                "cannot be used inside jit, vmap, grad or scan: call minimize outside, or drop them"
            )
        return _pure(job, objective, key, runs, layout.wants_vmap(batching))

    own, began = _own_runs(runs), time.perf_counter()
    runner = Runner(job, objective, key, layout.choose(job, objective, len(own), batching))
    watch.compile_seconds = time.perf_counter() - began
    checkpoint = None
    if watch.checkpoint is not None:
        checkpoint = Checkpoint(watch.checkpoint, runner, own, key, args)
    try:
        result = Driver(runner, own, watch, single=runs is None).run(checkpoint)
    finally:
        watch.run_seconds = time.perf_counter() - began - watch.compile_seconds
    if runs is not None and jax.process_count() > 1:
        from jax.experimental.multihost_utils import process_allgather

        result = jax.tree.map(lambda a: np.asarray(a)[:runs], process_allgather(result, tiled=True))
    return jax.device_put(result)

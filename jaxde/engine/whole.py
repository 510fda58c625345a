"""A whole search as one pure function, for use inside ``jit``, ``vmap`` and ``grad``."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.result import Result
from jaxde.core.seeds import run_keys
from jaxde.engine import derivatives, loop, meshes, outcome, steps
from jaxde.engine.job import Job
from jaxde.numerics import abreast, kernels
from jaxde.objective.objective import Objective


@functools.partial(jax.jit, static_argnames=("runs", "vmap"))
def search(job: Job, objective: Objective, seed: Any, runs: int | None, vmap: bool) -> Result:
    """The result of every run, with a flat ``x``."""

    # On a CPU, runs go one after another in fused kernels, under the user's `vmap` too.
    in_turn = not vmap and jax.sharding.get_abstract_mesh().empty and jax.device_count() == 1
    fuse = in_turn and kernels.AVAILABLE

    def over_runs(fun: Any, each: Any) -> Any:
        if runs is None:
            return fun(each)
        return jax.vmap(fun)(each) if vmap else lax.map(fun, each)

    def every_run(job: Job, objective: Objective, seed: Any) -> Result:
        def one(key: Array) -> Result:
            state = steps.initial(steps.shapes(job), key)
            with (
                abreast.tracing(vmap, fuse, kernels.is_tuned(job.space.dim)),
                kernels.in_users_program(),
            ):
                state = loop.advance(job, objective, state, fuse=fuse)
            return outcome.result(job, state)

        keys = run_keys(seed, jnp.arange(runs or 1, dtype=jnp.uint32))
        result = over_runs(one, keys[0] if runs is None else keys)
        if objective.hosted is None:
            return result
        return _after(result, objective.hosted.closed_after(result.status))

    result = meshes.unconstrained(
        jax.custom_batching.sequential_vmap(every_run) if in_turn else every_run,
        *jax.tree.map(lax.stop_gradient, (job, objective)),
        seed,
    )
    fun, x = over_runs(
        lambda both: derivatives.attach(both[0], both[1], objective, job.space),
        (result.fun, result.x),
    )
    return result.replace(fun=fun, x=x)


def _after(result: Result, status: Array) -> Result:
    """The same result, no part of which can be computed without this status."""
    if status is result.status:
        return result
    ended = status.min() >= 0
    return jax.tree.map(lambda a: jnp.where(ended, a, jnp.zeros_like(a)), result)

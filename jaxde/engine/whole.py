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
from jaxde.objective.objective import Objective


@functools.partial(jax.jit, static_argnames=("runs", "vmap"))
def search(job: Job, objective: Objective, seed: Any, runs: int | None, vmap: bool) -> Result:
    """The result of every run, with a flat ``x``."""

    def every_run(job: Job, objective: Objective, seed: Any) -> Result:
        def one(key: Array) -> Result:
            fixed, blind = jax.tree.map(lax.stop_gradient, (job, objective))
            state = loop.advance(fixed, blind, steps.initial(steps.shapes(fixed), key))
            return derivatives.attach(outcome.result(fixed, state), objective, job.space)

        keys = run_keys(seed, jnp.arange(runs or 1, dtype=jnp.uint32))
        result = (
            one(keys[0]) if runs is None else jax.vmap(one)(keys) if vmap else lax.map(one, keys)
        )
        if objective.hosted is None:
            return result
        return _after(result, objective.hosted.closed_after(result.status))

    return meshes.unconstrained(every_run, job, objective, seed)


def _after(result: Result, status: Array) -> Result:
    """The same result, no part of which can be computed without this status."""
    if status is result.status:
        return result
    ended = status.min() >= 0
    return jax.tree.map(lambda a: jnp.where(ended, a, jnp.zeros_like(a)), result)

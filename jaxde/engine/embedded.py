"""A search as one pure function, inside a program that the user compiles.

Such a program holds only JAX's public operations: see ``backend/kernels.py`` for why. It may be
lowered for any platform, so it holds the search in two layouts, of which the compiler keeps one.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.backend import layout, meshes
from jaxde.backend.layout import Layout
from jaxde.core.result import Result
from jaxde.core.seeds import run_keys
from jaxde.engine import derivatives, loop, outcome, steps
from jaxde.engine.job import Job
from jaxde.evaluate.evaluator import Evaluator


def search(job: Job, evaluator: Evaluator, seed: Array, runs: int | None, vmap: bool) -> Result:
    """The result of every run, with a flat ``x``. ``vmap`` asks for the accelerators' layout."""
    platform = "cpu" if evaluator.sequential else "gpu" if vmap else layout.known_platform()
    result = _search(job, evaluator, seed, runs, platform)
    fun, x = derivatives.attach(result.fun, result.x, evaluator, job.space)
    return result.replace(x=x, **{"values" if job.objectives else "fun": fun})


@functools.partial(jax.jit, static_argnames=("runs", "platform"))
def _search(
    job: Job, evaluator: Evaluator, seed: Array, runs: int | None, platform: str | None
) -> Result:
    def in_layout(chosen: Layout) -> Callable[..., Result]:
        return functools.partial(_every_run, chosen, runs)

    # On a CPU, runs go one after another, under the user's `vmap` too, unless that may be sharded.
    in_turn = jax.custom_batching.sequential_vmap
    on_cpu: Callable[..., Result] = in_layout(Layout.PORTABLE)
    if evaluator.sequential:  # and so it is on any platform
        on_cpu = in_turn(on_cpu)
    elif meshes.is_absent():
        on_cpu = in_turn(in_layout(Layout.for_cpu(job.space.dim)))
    anywhere = functools.partial(layout.by_platform, platform, on_cpu, in_layout(Layout.LOCK_STEP))
    return meshes.unconstrained(anywhere, *jax.tree.map(lax.stop_gradient, (job, evaluator)), seed)


def _every_run(
    chosen: Layout, runs: int | None, job: Job, evaluator: Evaluator, seed: Array
) -> Result:
    form = steps.shapes(job)

    def one(key: Array) -> Result:
        with layout.using(chosen):
            state = loop.advance(job, evaluator, steps.initial(form, key))
        return outcome.result(job, state)

    keys = run_keys(seed, jnp.arange(runs or 1, dtype=jnp.uint32))
    if runs is None:
        result = one(keys[0])
    else:
        result = jax.vmap(one)(keys) if chosen.lock_step else lax.map(one, keys)
    if evaluator.hosted is None:
        return result
    return _after(result, evaluator.hosted.closed_after(result.status))


def _after(result: Result, status: Array) -> Result:
    """The same result, no part of which can be computed without this status."""
    if status is result.status:
        return result
    ended = status.min() >= 0
    return jax.tree.map(lambda a: jnp.where(ended, a, jnp.zeros_like(a)), result)

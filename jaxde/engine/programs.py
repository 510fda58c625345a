"""The compiled functions of a job, cached by its structure and shapes."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.result import Status
from jaxde.engine import exchange, kernels, loop, steps
from jaxde.engine.job import Job
from jaxde.engine.layout import Layout
from jaxde.engine.objective import Objective
from jaxde.engine.steps import Asked, State


class Shared(NamedTuple):
    """What all runs have in common. Host functions stay out: their loop is in Python."""

    job: Job
    objective: Objective | None
    key: Array


class Programs(NamedTuple):
    """Functions of ``(shared, own)`` on flat lists of leaves, which are quick to pass."""

    start: Callable[..., Any]  # own: run numbers -> state
    step: Callable[..., Any]  # own: (state, quota), or (state, what the host found) -> state, gauge
    finish: Callable[..., Any]  # own: state -> result
    template: State  # the shapes of a lane's state


def gauge(job: Job, state: State) -> Array:
    """Progress, which is 1 at the end alone, and the evaluations, in one transfer."""
    share = jnp.minimum(steps.progress(job, state), 0.999)
    return jnp.stack([jnp.where(state.status == Status.RUNNING, share, 1), state.nfev])


def programs(shared: Shared, layout: Layout) -> Programs:
    """Compile, or recall."""
    leaves, structure = jax.tree.flatten(shared)
    kinds = tuple(
        jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
        for kind in map(jax.typeof, leaves)
    )
    return _compile(structure, kinds, layout, jnp.result_type(float))


@functools.lru_cache(maxsize=48)
def _compile(structure: Any, kinds: tuple[Any, ...], layout: Layout, precision: Any) -> Programs:
    example: Shared = jax.tree.unflatten(structure, kinds)
    on_host = example.objective is None
    lane = (layout.width,) if layout.stacked else ()

    def start(shared: Shared, run: Array) -> State:
        return (exchange.begin if on_host else steps.initial)(shared.job, shared.key, run)

    def advance(shared: Shared, own: Any) -> Any:
        assert shared.objective is not None
        mesh = layout.mesh if layout.spread else None
        state, quota = own
        state = loop.advance(shared.job, shared.objective, state, quota, layout.fuse, mesh)
        return state, gauge(shared.job, state)

    def tell(shared: Shared, own: Any) -> Any:
        state, (values, violations, size) = own
        state = state._replace(asked=Asked(state.asked.x, size))
        state = exchange.tell(
            shared.job, state, Fitness.measured(values, violations), fuse=layout.fuse
        )
        return state, gauge(shared.job, state)

    def finish(shared: Shared, state: State) -> Any:
        return steps.result(shared.job, state)

    def lower(fun: Callable[[Any, Any], Any], own: Any, flat: bool = True) -> Any:
        own_kinds, own_structure = jax.tree.flatten(own)

        def on_leaves(common: list[Any], leaves: list[Any]) -> Any:
            out = layout.lift(fun)(
                jax.tree.unflatten(structure, common), jax.tree.unflatten(own_structure, leaves)
            )
            return jax.tree.leaves(out) if flat else out

        each = layout.sharding(per_run=True)
        jitted = jax.jit(on_leaves, in_shardings=(layout.sharding(), each), out_shardings=each)
        return jitted.lower(list(kinds), own_kinds)

    runs = jax.ShapeDtypeStruct(lane, jnp.uint32)
    template = jax.eval_shape(layout.lift(start), example, runs)
    if on_host:
        values = jax.ShapeDtypeStruct(template.asked.x.shape[:-1], template.asked.x.dtype)
        given: Any = values, values if example.job.constrained else None, template.asked.size
    else:
        given = template.nfev
    # XLA compiles the small ones while Python traces the loop.
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(lower(start, runs).compile)
        last = pool.submit(lower(finish, template, flat=False).compile)
        options = kernels.COMPILER_OPTIONS if layout.fuse else None
        step = lower(tell if on_host else advance, (template, given)).compile(options)
        return Programs(first.result(), step, last.result(), template)

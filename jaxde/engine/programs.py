"""The compiled functions of a job, cached by its structure and shapes."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.result import Status
from jaxde.engine import exchange, kernels, loop, steps
from jaxde.engine.job import Job
from jaxde.engine.layout import Layout
from jaxde.engine.objective import Objective
from jaxde.engine.packing import Packing
from jaxde.engine.steps import Asked, State


class Shared(NamedTuple):
    """What all runs have in common. Host functions stay out: their loop is in Python."""

    job: Job
    objective: Objective | None
    key: Array


class Form:
    """The shapes of a pytree, and its translation to and from a short list of arrays."""

    def __init__(self, example: Any, joined: bool, loose: int = 0) -> None:
        self.example = example
        kinds, self.structure = jax.tree.flatten(example)
        self.packing = Packing(kinds, loose if joined else len(kinds))

    def pack(self, tree: Any, xp: Any = jnp) -> list[Any]:
        """The list."""
        return self.packing.pack(jax.tree.leaves(tree), xp)

    def unpack(self, arrays: list[Any]) -> Any:
        """The pytree."""
        return jax.tree.unflatten(self.structure, self.packing.unpack(arrays))


class Programs(NamedTuple):
    """Functions of ``(shared, own)``, with the shared part and the state packed."""

    start: Callable[..., Any]  # own: run numbers -> state
    step: Callable[..., Any]  # own: (state, quota or what the host found) -> state, gauge
    finish: Callable[..., Any]  # own: state -> result
    shared: Form
    state: Form  # of one run; with a host, its last two arrays are those of `asked`
    result: Form


def _gauge(job: Job, state: State) -> Array:
    """Progress, which is 1 at the end alone, and the evaluations, in one transfer."""
    share = jnp.minimum(steps.progress(job, state), 0.999)
    return jnp.stack([jnp.where(state.status == Status.RUNNING, share, 1), state.nfev])


def programs(shared: Shared, layout: Layout) -> tuple[Programs, list[Array]]:
    """Compile, or recall. Also gives the shared part, packed and on its devices."""
    leaves, structure = jax.tree.flatten(shared)
    kinds = tuple((kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))
    found = _compile(structure, kinds, layout, jnp.result_type(float))
    leaves = [
        leaf if isinstance(leaf, Array) else np.asarray(leaf, dtype)
        for leaf, (_, dtype) in zip(leaves, kinds, strict=True)
    ]
    return found, jax.device_put(found.shared.pack(leaves, np), layout.sharding())


@functools.lru_cache(maxsize=48)
def _compile(structure: Any, kinds: tuple[Any, ...], layout: Layout, precision: Any) -> Programs:
    example: Shared = structure.unflatten([jax.ShapeDtypeStruct(*kind) for kind in kinds])
    on_host, run = example.objective is None, jax.ShapeDtypeStruct((), jnp.uint32)
    fused = kernels.fused if layout.fuse else lambda fun: fun

    def begin(shared: Shared, run: Array) -> State:
        return (exchange.begin if on_host else steps.initial)(shared.job, shared.key, run)

    template = jax.eval_shape(begin, example, run)
    common, states = Form(example, layout.fuse), Form(template, layout.fuse, loose=2 * on_host)
    results = Form(jax.eval_shape(steps.result, example.job, template), layout.fuse)

    def unpack(packed: Any) -> tuple[Shared, State]:
        return common.unpack(packed[0]), states.unpack(packed[1])

    def start(packed: Any) -> Any:
        return states.pack(begin(common.unpack(packed[0]), packed[1]))

    def step(packed: Any) -> Any:
        own, given = packed[1]
        (job, objective, _), state = fused(unpack)((packed[0], own))
        if objective is None:
            values, violations, size = given
            state = state._replace(asked=Asked(own[-2], size))
            state = exchange.tell(
                job, state, Fitness.measured(values, violations), fuse=layout.fuse
            )
        else:
            mesh = layout.mesh if layout.spread else None
            state = loop.advance(job, objective, state, given, layout.fuse, mesh)
        return fused(lambda state: (states.pack(state), _gauge(job, state)))(state)

    def finish(packed: Any) -> Any:
        shared, state = unpack(packed)
        return results.pack(steps.result(shared.job, state))

    def lower(fun: Callable[[Any], Any], own: Any) -> Callable[[], Any]:
        lane = (layout.width,) if layout.stacked else ()
        own = jax.tree.map(lambda a: jax.ShapeDtypeStruct(lane + a.shape, a.dtype), own)
        each, lifted = layout.sharding(per_run=True), layout.lift(lambda *both: fun(both))
        jitted = jax.jit(lifted, in_shardings=(layout.sharding(), each), out_shardings=each)
        lowered = jitted.lower(packed_common, own)
        return functools.partial(lowered.compile, kernels.COMPILER_OPTIONS if layout.fuse else None)

    packed_common, packed_state = jax.eval_shape(
        lambda a, b: (common.pack(a), states.pack(b)), example, template
    )
    given = template.nfev
    if on_host:
        values = jax.ShapeDtypeStruct(template.asked.x.shape[:1], template.asked.x.dtype)
        given = values, values if example.job.constrained else None, template.asked.size
    # XLA compiles the loop while Python traces the two small ones.
    with ThreadPoolExecutor(1) as pool:
        middle = pool.submit(lower(step, (packed_state, given)))
        first, last = lower(fused(start), run)(), lower(fused(finish), packed_state)()
        return Programs(first, middle.result(), last, common, states, results)

"""The one compiled function of a job, cached by its structure, shapes and JAX's settings."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend import compiler
from jaxde.backend.fallback import or_plain
from jaxde.backend.kernels import fused
from jaxde.backend.layout import Layout
from jaxde.backend.settings import Settings
from jaxde.core import capacity
from jaxde.core.result import Status
from jaxde.engine import exchange, loop, steps
from jaxde.engine.job import Job, State, progress
from jaxde.engine.packing import Packing
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Ticket
from jaxde.runtime.placement import Placement

_JOINED = 16  # entries, up to which arrays travel as one; each larger one adds a loop to compile
_JOINED_FOR_HOST = 2048  # where every batch is a call, that pays until the copying costs more
_WORTH_PLACING = 2**14  # bytes; less than this goes along with each of a few calls


@dataclasses.dataclass
class Compiled:
    """``step(shared, (state, given))`` gives the next state, its gauge, and the points asked.

    ``given`` is a quota of evaluations, or with host functions a ticket and its answer.
    """

    step: Callable[..., Any]
    layout: Layout
    shared: Packing  # of the job and the evaluator
    state: Packing  # of one run
    rows: int  # of a batch that is asked of the host
    quota: float = 1.0  # that last filled a chunk


def _gauge(job: Job, state: State, size: Array) -> Array:
    """Progress (1 at the end alone), the evaluations and the rows asked, in one transfer."""
    share = jnp.minimum(progress(job, state), 0.999)
    return jnp.stack([jnp.where(state.status == Status.RUNNING, share, 1), state.nfev, size])


def compiled(job: Job, evaluator: Evaluator, placement: Placement) -> tuple[Compiled, list[Any]]:
    """Compile, or recall. Also gives what all runs share, packed."""
    leaves, structure = jax.tree.flatten((job, evaluator.replace(hosted=None)))
    kinds = tuple([(kind.shape, kind.dtype) for kind in map(jax.typeof, leaves)])
    found = _recalled(structure, kinds, placement, Settings.current())
    pairs = zip(leaves, kinds, strict=True)
    leaves = [a if isinstance(a, Array) else np.asarray(a, dtype) for a, (_, dtype) in pairs]
    shared = found.shared.pack(leaves, np)
    light = all(isinstance(a, np.ndarray) and a.nbytes < _WORTH_PLACING for a in shared)
    if light and found.layout.cpu and not found.rows:
        return found, shared
    return found, jax.device_put(shared, placement.sharding())


@functools.lru_cache(maxsize=48)
def _recalled(
    structure: Any, kinds: tuple[Any, ...], placement: Placement, settings: Settings
) -> Compiled:
    job, evaluator = structure.unflatten([jax.ShapeDtypeStruct(*kind) for kind in kinds])
    build = functools.partial(_compile, job, evaluator, placement)
    layout = placement.layout(job.space.dim, evaluator.on_host)
    plain = functools.partial(build, layout._replace(fused=False))
    found = or_plain("kernels", lambda: build(layout), plain) if layout.fused else plain()
    if evaluator.functions:
        _require_room(found.step, evaluator.chunk or job.algorithm.population or 1)
    return found


def _compile(job: Job, evaluator: Evaluator, placement: Placement, layout: Layout) -> Compiled:
    """The leaves of the job and of the evaluator are shapes."""
    form, on_host = steps.shapes(job), evaluator.on_host
    joined = layout.cpu * (_JOINED_FOR_HOST if on_host else _JOINED)
    shared, states = (Packing(tree, joined) for tree in ((job, evaluator), form))
    rows = max(exchange.heights(job)) if on_host else 0

    def step(common: list[Array], own: tuple[list[Array], Any]) -> tuple[Any, ...]:
        def unpacked(both: tuple[list[Array], list[Array]]) -> tuple[Any, State]:
            return shared.unpack(both[0]), states.unpack(both[1])

        def packed(state: State) -> tuple[list[Array], Array]:
            return states.pack(state), _gauge(job, state, size)

        (job, evaluator), state = fused(unpacked)((common, own[0]))
        points, size = None, jnp.int32(0)
        if on_host:
            state, (x, size, *_) = exchange.step(job, evaluator, state, *own[1])
            points = x, evaluator.for_host(job.space.rounded(x)) if evaluator.guarded else None
        else:
            mesh = placement.mesh if placement.spread else None
            state = loop.advance(job, evaluator, state, own[1], mesh)
        return *fused(packed)(state), points

    given: Any = form.nfev
    if on_host:
        x: Any = jax.ShapeDtypeStruct((rows, job.space.dim), job.space.dtype)
        given = Ticket(x, form.phase), evaluator.blank((rows,), job.space.dtype)
    common, state = jax.eval_shape(
        lambda a, b: (shared.pack(a), states.pack(b)), (job, evaluator), form
    )
    own = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(placement.shape + a.shape, a.dtype), (state, given)
    )
    each = placement.sharding(per_run=True)
    jitted = jax.jit(
        placement.lift(step), in_shardings=(placement.sharding(), each), out_shardings=each
    )
    executable = compiler.compiled(jitted, (common, own), layout, placement.optimise)
    return Compiled(executable, layout, shared, states, rows)


def _require_room(executable: Any, rows: int) -> None:
    """Refuse a program whose own arrays cannot fit, which the system would answer with a kill."""
    if (size := compiler.scratch_bytes(executable)) > 2**26:
        chunk = int(rows * capacity.memory() / (2 * size))
        remedy = (
            f"pass chunk={chunk}" if chunk else "even one point is too large, so shrink the data"
        )
        capacity.require(size, f"evaluating {rows:,} points at once", remedy)

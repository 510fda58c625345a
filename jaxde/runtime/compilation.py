"""A job's programs are compiled once for each structure, shapes and settings, and then recalled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde.backend import compiler, inline
from jaxde.backend.fallback import or_plain
from jaxde.backend.layout import Layout
from jaxde.backend.settings import Settings
from jaxde.core.pytrees import Unkeyed
from jaxde.engine import steps
from jaxde.engine.job import Job, carrier
from jaxde.engine.packing import Packing
from jaxde.runtime.placement import Placement
from jaxde.runtime.recall import recalled

_JOINED = 16  # entries, up to which arrays travel as one; each larger one adds a loop to compile
_JOINED_IN_STEPS, JOINED_STATE = 256, 4096  # where every batch may be a call: the job's, the run's

# From the shapes of what all runs share, their packing, the placement, a layout, and options.
Build = Callable[..., Any]
Meanwhile = Callable[[Any], object] | None


@dataclasses.dataclass
class Compiled:
    """What was built, and how it takes what all runs share."""

    programs: Any
    shared: Packing
    quota: float = 1.0  # of evaluations, that last filled a chunk


def compiled(
    build: Build,
    shared: object,
    placement: Placement,
    layout: Layout,
    *options: Any,
    derivatives: bool = False,
    meanwhile: Meanwhile = None,
) -> tuple[Compiled, list[Any]]:
    """Compile, or recall. Also gives what is shared, packed and on the device.

    A ``meanwhile`` is called while XLA loads or compiles, with all but the executables. ``build``
    must then take one too.
    """
    leaves, structure = jax.tree.flatten(shared)
    kinds = tuple([(kind.shape, kind.dtype) for kind in map(jax.typeof, leaves)])
    key = structure, kinds, placement, layout, options, derivatives
    lent = Unkeyed(meanwhile)
    try:
        found = _recalled(build, *key, Settings.current(), lent)
    finally:
        lent.value = None  # or the key would keep the objective's data alive
    pairs = zip(leaves, kinds, strict=True)
    leaves = [a if isinstance(a, Array) else np.asarray(a, dtype) for a, (_, dtype) in pairs]
    packed = found.shared.pack(leaves, np)
    if inline.is_it(placement.devices[0]):
        packed = [*map(np.asarray, packed)]
    return found, jax.device_put(packed, placement.sharding())


@functools.lru_cache(maxsize=48)
def _recalled(
    build: Build,
    structure: Any,
    kinds: tuple[Any, ...],
    placement: Placement,
    layout: Layout,
    options: tuple[Any, ...],
    derivatives: bool,
    settings: Settings,
    meanwhile: Unkeyed[Meanwhile],
) -> Compiled:
    shapes = structure.unflatten([jax.ShapeDtypeStruct(*kind) for kind in kinds])
    shared = Packing(shapes, layout.cpu * (_JOINED_IN_STEPS if layout.stepwise else _JOINED))

    def in_layout(chosen: Layout) -> Any:
        parts = build.__name__, structure, kinds, tuple(placement[1:]), chosen, options
        make = functools.partial(build, shapes, shared, placement, chosen, *options)
        if meanwhile.value:
            make = functools.partial(make, meanwhile=meanwhile.value)
        with compiler.no_collections():
            return recalled(make, parts, placement.devices, derivatives, meanwhile.value or id)

    plain = functools.partial(in_layout, layout._replace(fused=False, unmarked=False))
    return Compiled(
        or_plain("kernels", lambda: in_layout(layout), plain) if layout.fused else plain(), shared
    )


def state_packing(job: Job, layout: Layout) -> Packing:
    """How a run's state enters and leaves a program."""
    form = steps.shapes(job)
    if layout.stepwise:
        return Packing(form, layout.cpu * JOINED_STATE, carrier(form))
    return Packing(form, layout.cpu * _JOINED)


def for_lane(
    step: Callable[[Any, Any], Any], shared: Packing, own: object, placement: Placement
) -> tuple[Any, tuple[Any, ...]]:
    """``step(shared, own)`` of one run, jitted for a lane, and the shapes of its arguments."""
    own = jax.tree.map(lambda a: jax.ShapeDtypeStruct(placement.shape + a.shape, a.dtype), own)
    each = placement.sharding(per_run=True)
    jitted = jax.jit(
        compiler.named(placement.lift(step)),
        in_shardings=(placement.sharding(), each),
        out_shardings=each,
    )
    return jitted, (shared.shapes, own)

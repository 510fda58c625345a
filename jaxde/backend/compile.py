"""Compiling our own programs: the one place with XLA's options, and with the cache on disk."""

import contextlib
import functools
import gc
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax._src import config

from jaxde.backend import cache, executables, inline, kernels, layout
from jaxde.backend.jaxprs import has_long_sums, length
from jaxde.backend.layout import Layout
from jaxde.backend.packing import Packing
from jaxde.backend.placement import Placement
from jaxde.backend.settings import Settings

T = TypeVar("T")

LOG = logging.getLogger("jaxde")

_MOST_UNROLLED = 1800  # equations; a longer program only gets slower by unrolling its loops


class Destination(NamedTuple):
    """What a program is compiled for."""

    placement: Placement
    layout: Layout
    joined: int  # the entries up to which arrays enter and leave a program as one
    optimised: bool = True  # whether a call does enough work for that to pay


def _options(destination: Destination, jaxpr: Any) -> dict[str, Any] | None:
    """Only kernels get options. They sway rounding, so they must follow from the program alone."""
    if not destination.layout.fused:
        return None
    tuned = destination.layout.tuned
    level = 3 if tuned and length(jaxpr) <= _MOST_UNROLLED else 1  # 1 takes half as long as 3
    if not destination.optimised or jax.config.values["jax_disable_most_optimizations"]:
        level = 0
    options: dict[str, Any] = {
        "xla_cpu_experimental_ynn_fusion_type": "",  # library calls cannot sit inside a kernel
        "xla_cpu_prefer_vector_width": 512 if tuned else 256,
        "xla_backend_optimization_level": level,
        "xla_cpu_parallel_codegen_split_count": 2,
    }
    if not has_long_sums(jaxpr):
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    return options


@contextlib.contextmanager
def _tracing(chosen: Layout) -> Iterator[None]:
    """The context in which our own programs are traced and lowered."""
    was_collecting = gc.isenabled()
    gc.disable()  # or a quarter of the time goes on looking for cycles among the many new objects
    try:
        # Tracebacks would be half of the program's bytes, and name the user's files.
        with layout.using(chosen), config.traceback_in_locations_limit(0):
            yield
    finally:
        if was_collecting:
            gc.enable()


class Compiler(NamedTuple):
    """Compiles the functions of one job. ``shared`` packs what all its runs have in common."""

    destination: Destination
    shared: Packing
    storable: bool  # no data of the user's would be built into them

    def __call__(self, step: Callable[[Any, Any], Any], own: object) -> jax.stages.Compiled:
        """``step(shared, own)`` of one run, as an executable for a group of runs.

        ``shared`` comes packed. The shapes of ``own`` are given, and it and the outputs gain the
        group's leading axis.
        """
        placement = self.destination.placement
        own = jax.tree.map(lambda a: jax.ShapeDtypeStruct(placement.shape + a.shape, a.dtype), own)
        each, for_group = placement.sharding(per_run=True), placement.lift(step)

        def jaxde_program(shared: Any, own: Any) -> Any:
            return for_group(shared, own)

        # With its unused arguments kept, the lowered text says all about how a program is called.
        places = {"in_shardings": (placement.sharding(), each), "out_shardings": each}
        traced = jax.jit(jaxde_program, keep_unused=True, **places).trace(self.shared.shapes, own)
        lowered, options = traced.lower(), _options(self.destination, traced.jaxpr)
        # JAX knows an effect, such as printing, by an object that would not survive the disk.
        folder = cache.folder() if self.storable and not traced.jaxpr.effects else None
        if folder is None or jax.process_count() > 1:
            return _by_xla(lowered, options)
        key = executables.key(lowered, options, placement.devices)
        if (data := cache.read(folder, key)) is not None:
            try:
                return executables.from_bytes(data, lowered, placement.devices)
            except Exception as error:  # whatever is wrong with an entry costs only the compilation
                LOG.info("compiling again what the cache could not load: %r", error)
        executable = _by_xla(lowered, options)
        try:
            cache.write(folder, key, executables.as_bytes(executable, lowered))
        except Exception as error:
            LOG.info("not storing a program: %r", error)
        return executable


def _by_xla(lowered: jax.stages.Lowered, options: dict[str, Any] | None) -> jax.stages.Compiled:
    # What JAX's own cache gives back lacks the machine code for ours, so it must never get these.
    with config.persistent_cache_min_compile_time_secs(math.inf):
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if options is None or kernels.MARKED:
                raise
            LOG.info("doing without options that this XLA lacks: %r", error)
            return lowered.compile()


def scratch_bytes(executable: jax.stages.Compiled) -> int:
    """What a call allocates for itself on each device; 0 if XLA does not say."""
    return int(getattr(executable.memory_analysis(), "temp_size_in_bytes", 0))


def programs(
    build: Callable[..., T], shared: object, destination: Destination, storable: bool, *options: Any
) -> tuple[T, list[Any]]:
    """``build(compiler, *options)``, and ``shared`` packed and on the destination's devices.

    It is built once in a process for each structure and shapes of ``shared``, whose static parts
    must therefore identify all the code that is traced.
    """
    leaves, structure = jax.tree.flatten(shared)
    kinds = tuple([(kind.shape, kind.dtype) for kind in map(jax.typeof, leaves)])
    built, packing = _built(
        build, structure, kinds, destination, storable, options, Settings.current()
    )
    pairs = zip(leaves, kinds, strict=True)
    leaves = [a if isinstance(a, jax.Array) else np.asarray(a, dtype) for a, (_, dtype) in pairs]
    packed = packing.pack(leaves, np)
    if inline.is_inline(destination.placement.devices[0]):
        packed = [*map(np.asarray, packed)]
    return built, jax.device_put(packed, destination.placement.sharding())


@functools.lru_cache(maxsize=48)
def _built(
    build: Callable[..., T],
    structure: Any,
    kinds: tuple[Any, ...],
    destination: Destination,
    storable: bool,
    options: tuple[Any, ...],
    settings: Settings,
) -> tuple[T, Packing]:
    shapes = structure.unflatten([jax.ShapeDtypeStruct(*kind) for kind in kinds])
    shared = Packing(shapes, destination.joined)

    def in_layout(chosen: Layout) -> tuple[T, Packing]:
        with _tracing(chosen):
            compiler = Compiler(destination._replace(layout=chosen), shared, storable)
            return build(compiler, *options), shared

    if not destination.layout.fused:
        return in_layout(destination.layout)
    try:
        return in_layout(destination.layout)
    except Exception as error:  # kernels rest on JAX's internals. A user's fault recurs below
        cause = repr(error)
    found = in_layout(Layout.TUNED_CPU if destination.layout.tuned else Layout.CPU)
    LOG.info("doing without kernels: %s", cause)
    return found

"""Compiling our own programs: the one place where XLA is given options."""

import contextlib
import gc
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxde.backend import layout
from jaxde.backend.fallback import or_plain
from jaxde.backend.jaxprs import has_long_sums, length
from jaxde.backend.layout import Layout

_MOST_UNROLLED = 1800  # equations; a longer program only gets slower by unrolling its loops

_local = threading.local()


@contextlib.contextmanager
def no_collections() -> Iterator[None]:
    """Tracing makes so many objects that Python would spend a quarter of it looking for cycles."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _setting(name: str, value: object) -> contextlib.AbstractContextManager[Any]:
    """One of JAX's settings for this thread alone, if it has such a one."""
    settings = getattr(getattr(jax, "_src", None), "config", None)
    context: Any = getattr(settings, name, None)
    return context(value) if callable(context) else contextlib.nullcontext()


@contextlib.contextmanager
def tracing(chosen: Layout) -> Iterator[None]:
    """The context in which our own programs are traced and lowered."""
    # Tracebacks would be half of the program's bytes, and name the user's files.
    with layout.using(chosen), no_collections(), _setting("traceback_in_locations_limit", 0):
        yield


@contextlib.contextmanager
def kept_by_us() -> Iterator[None]:
    """What is lowered in here stays out of JAX's cache, from which it could not enter ours."""
    _local.kept = True
    try:
        yield
    finally:
        _local.kept = False


def named(fun: Callable[..., Any]) -> Callable[..., Any]:
    """JAX's cache knows a program by its name too, and so never has one that we are to keep."""

    def program(*args: Any) -> Any:
        return fun(*args)

    program.__name__ = "jaxde_kept" if getattr(_local, "kept", False) else "jaxde"
    return program


def _options(chosen: Layout, level: int, long_sums: bool) -> dict[str, str | int | bool]:
    options: dict[str, str | int | bool] = {
        "xla_cpu_experimental_ynn_fusion_type": "",  # library calls cannot sit inside a kernel
        "xla_cpu_prefer_vector_width": 512 if chosen.tuned else 256,
        "xla_backend_optimization_level": level,
        "xla_cpu_parallel_codegen_split_count": 4 if chosen.piecewise else 2,
    }
    if not long_sums:
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    return options


def _strip(lowered: Any) -> None:
    """Drop the names of its operations, which take a tenth of the time to load it."""
    from jaxlib.mlir.passmanager import PassManager

    module = lowered.compiler_ir()
    PassManager.parse("builtin.module(strip-debuginfo)", module.context).run(module.operation)


class Staged:
    """A jitted function, traced for these shapes in a layout."""

    def __init__(self, jitted: Any, args: tuple[Any, ...], chosen: Layout) -> None:
        with tracing(chosen):
            traced = jitted.trace(*args)
        self._traced, self._layout = traced, chosen
        self._kept = getattr(_local, "kept", False)

    @property
    def is_short(self) -> bool:
        """Whether unrolling its loops pays."""
        return length(self._traced.jaxpr) <= _MOST_UNROLLED

    def lowered(
        self, optimise: bool = True, unroll: bool = False, long_sums: bool = False
    ) -> Callable[[], Any]:
        """What compiles it, in any thread. Only fused layouts get options, which sway rounding."""
        with tracing(self._layout):
            lowered = self._traced.lower()
        tuned, options = self._layout.tuned, None
        if self._layout.fused:
            level = (3 if unroll and tuned else 1) * optimise  # 1 takes half as long as 3
            or_plain("a program without names", lambda: _strip(lowered), lambda: None)
            options = _options(self._layout, level, long_sums or has_long_sums(self._traced.jaxpr))

        def executable() -> Any:
            never = _setting("persistent_cache_min_compile_time_secs", math.inf)
            with never if self._kept else contextlib.nullcontext():
                if not self._layout.unmarked:
                    return lowered.compile(options)
                # Such kernels need no option.
                return or_plain("XLA's options", lambda: lowered.compile(options), lowered.compile)

        return executable


def compiled(jitted: Any, args: tuple[Any, ...], chosen: Layout, long_sums: bool = False) -> Any:
    """The executable of a program that stands alone."""
    staged = Staged(jitted, args, chosen)
    return staged.lowered(unroll=staged.is_short, long_sums=long_sums)()


def scratch_bytes(executable: Any) -> int:
    """What it allocates for itself on each device; 0 if XLA does not say."""
    with contextlib.suppress(Exception):
        return int(executable.memory_analysis().temp_size_in_bytes)
    return 0

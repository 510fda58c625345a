"""Compiling our own programs: the one place where XLA is given options."""

import contextlib
import gc
import math
from collections.abc import Iterator
from typing import Any

import jax

from jaxde.backend import layout
from jaxde.backend.jaxprs import Jaxpr, equations, extent
from jaxde.backend.layout import Layout

_MOST_UNROLLED = 1800  # equations; a longer program only gets slower by unrolling its loops
_SHORT_SUM = 4096  # terms, which need no pairwise summation to stay accurate


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Tracing makes so many objects that Python would spend a quarter of it looking for cycles."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _terms(equation: Any) -> int:
    """How many numbers an operation adds up for each of its results."""
    name, params = equation.primitive.name, equation.params
    if name.startswith("dot"):
        summed = params["dimension_numbers"][0][0]
        return math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    if name.startswith("cum"):
        return equation.invars[0].aval.shape[params["axis"]]
    reduces = name.startswith(("reduce", "conv_"))
    return reduces * extent(equation) // max(1, extent(equation, equation.outvars))


def _options(jaxpr: Jaxpr, tuned: bool, optimise: bool) -> dict[str, str | int | bool]:
    unrolled = tuned and sum(1 for _ in equations(jaxpr)) <= _MOST_UNROLLED
    options: dict[str, str | int | bool] = {
        "xla_cpu_experimental_ynn_fusion_type": "",  # library calls cannot sit inside a kernel
        "xla_cpu_prefer_vector_width": 512 if tuned else 256,
        "xla_backend_optimization_level": (3 if unrolled else 1) * optimise,  # 1 takes half as long
        "xla_cpu_parallel_codegen_split_count": 2,
    }
    if all(_terms(equation) <= _SHORT_SUM for equation, _ in equations(jaxpr)):
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    return options


def compiled(jitted: Any, args: tuple[Any, ...], chosen: Layout, optimise: bool = True) -> Any:
    """The executable of a jitted function for these shapes. Only fused layouts get options."""
    with layout.using(chosen), _no_collections():
        traced = jitted.trace(*args)
        lowered = traced.lower()
    return lowered.compile(_options(traced.jaxpr, chosen.tuned, optimise) if chosen.fused else None)


def scratch_bytes(executable: Any) -> int:
    """What it allocates for itself on each device; 0 if XLA does not say."""
    with contextlib.suppress(Exception):
        return int(executable.memory_analysis().temp_size_in_bytes)
    return 0

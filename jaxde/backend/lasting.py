"""Compiled code that outlasts its process: what it depends on, what it holds, and its bytes."""

import contextlib
import functools
import io
import math
import os
import pickle
import platform
import re
import sys
from collections.abc import Callable, Container, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxde.backend import jaxprs, kernels
from jaxde.backend.jaxprs import Literal

# Functions of XLA's and jaxlib's own. Another library's could change, or not be loaded.
_KNOWN_CALLS = re.compile(r"lapack_\w+|cu\w+_ffi|hip\w+_ffi|mhlo\.\w+|[A-Z][A-Za-z]+")
_NO_MATTER = re.compile("cache|log_|explain|traceback|dump")  # settings that change no program
_MATHEMATICS = (  # where functions are defined whose numbers are no user's
    *(os.path.join(jax.__path__[0], "_src", part) for part in ("numpy", "nn", "scipy", "random")),
    os.path.join(os.path.dirname(os.path.dirname(__file__)), "numerics"),
)
_OBJECT_FILES = b"\x7fELF", b"\xcf\xfa\xed\xfe"  # how they begin, on Linux and on macOS
_CONSTANTS = math.pi, 2 * math.pi, math.pi / 2, math.e


def is_round(number: Any) -> bool:
    """Whether it looks like part of a formula, and not like a measurement."""
    if isinstance(number, jax.Array) or np.ndim(number):
        return False
    size = float(abs(np.asarray(number, complex)))
    if not math.isfinite(size) or (size % 1 == 0 and size < 2**24):
        return True
    return any(np.float32(size) == np.float32(a) for a in (float(f"{size:.3e}"), *_CONSTANTS))


def holds_data(traced: Any, lifted: Container[tuple[int, int]] | None = None) -> bool:
    """Whether compiling it would build in an array of the user's, or a number with many digits.

    ``lifted`` holds the places of the literals that are inputs instead, as its constants then are.
    """
    jaxpr = getattr(traced, "jaxpr", traced)
    if lifted is None and len(getattr(traced, "consts", ())):
        return True
    for index, equation in enumerate(jaxpr.eqns):
        for operand, atom in enumerate(equation.invars):
            built_in = isinstance(atom, Literal) and (index, operand) not in (lifted or ())
            if built_in and not is_round(atom.val):
                return True
        params = jax.tree.leaves(list(equation.params.values()), lambda a: hasattr(a, "eqns"))
        for inner in (param for param in params if hasattr(param, "eqns")):
            source = getattr(inner, "jaxpr", inner).debug_info.func_src_info or ""
            is_formula = equation.primitive.name == "jit" and any(p in source for p in _MATHEMATICS)
            if not is_formula and holds_data(inner):
                return True
    return False


def code_of(closed: Any) -> str | None:
    """The StableHLO of a closed jaxpr, which says all that it does; None if it calls out."""
    kinds = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in closed.in_avals]
    run = jax.jit(lambda *inputs: jaxprs.evaluate(closed.jaxpr, [*closed.consts, *inputs]))
    text = run.lower(*kinds).as_text()
    calls = re.findall(r'custom_call @"?([^("]+)', text)
    return text if all(map(_KNOWN_CALLS.fullmatch, calls)) else None


@functools.cache
def _processor() -> str:
    """Its model and its instructions; where the system does not list them, the machine's name."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(16_384).partition("\n\n")[0].splitlines()
        wanted = "vendor_id", "cpu family", "model", "flags", "Features", "CPU "
        if lines := [line for line in first if line.startswith(wanted)]:
            return "\n".join(lines)
    return f"{platform.node()} {platform.processor()}"


def environment(devices: Sequence[Any]) -> list[Any]:
    """All that a compilation depends on beside its program."""
    import jaxlib

    settings = {k: str(v) for k, v in jax.config.values.items() if not _NO_MATTER.search(k)}
    variables = {k: v for k, v in os.environ.items() if k.startswith(("XLA_", "LIBTPU_", "NPROC"))}
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return [
        [sys.version, jax.__version__, jaxlib.__version__, np.__version__, kernels.AVAILABLE],
        [platform.system(), platform.machine(), _processor(), cores],
        [(d.id, d.device_kind, d.client.platform_version) for d in devices],
        sorted(settings.items()),
        sorted(variables.items()),
    ]


def as_bytes(thing: object) -> bytes:
    """A pickle of something that holds executables, none of which has run yet."""
    from jax.experimental.serialize_executable import serialize

    executables = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            if not isinstance(part, jax.stages.Compiled):
                return None
            executables.append(serialize(part))
            # One that came from JAX's own cache is written without its machine code.
            doubtful = jax.config.values.get("jax_compilation_cache_dir")
            if doubtful and not any(mark in executables[-1][0] for mark in _OBJECT_FILES):
                raise ValueError("the executable has no machine code")
            return len(executables) - 1

    Pickler(rest := io.BytesIO()).dump(thing)
    return pickle.dumps((executables, rest.getvalue()))


def from_bytes(data: bytes, devices: Sequence[Any], meanwhile: Callable[[Any], object]) -> Any:
    """The reverse. It runs what the bytes say, so they must be our own.

    While the executables load, ``meanwhile`` is given the thing with None in their places.
    """
    from jax.experimental.serialize_executable import deserialize_and_load

    if b"lapack_" in data:
        # JAX finds LAPACK's routines when it first lowers one. Before that, a call would crash.
        example = jax.ShapeDtypeStruct((2, 2), np.float32)
        jax.jit(jax.lax.linalg.cholesky).trace(example).lower(lowering_platforms=("cpu",))
    executables, rest = pickle.loads(data)
    load = functools.partial(
        deserialize_and_load, backend=devices[0].client, execution_devices=devices
    )

    def unpickled(find: Callable[[int], object]) -> Any:
        class Unpickler(pickle.Unpickler):
            persistent_load: Any = staticmethod(find)

        return Unpickler(io.BytesIO(rest)).load()

    with ThreadPoolExecutor(4) as pool:
        loaded = [pool.submit(load, *parts) for parts in executables]
        meanwhile(unpickled(lambda _: None))
    return unpickled(lambda index: loaded[index].result())

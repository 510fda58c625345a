"""Compiled code that outlasts its process: the key that names it, and its bytes."""

import contextlib
import functools
import hashlib
import io
import os
import platform
import re
import sys
from collections.abc import Sequence
from typing import Any, cast

import jax
import jaxlib

_NO_MATTER = re.compile("cache|log_|explain|traceback|dump")  # settings that change no program


@functools.cache
def _processor() -> str:
    """The processor's model and instructions, or failing those the machine's name."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(16_384).partition("\n\n")[0].splitlines()
        wanted = "vendor_id", "cpu family", "model", "flags", "Features", "CPU "
        if lines := [line for line in first if line.startswith(wanted)]:
            return "\n".join(lines)
    return f"{platform.node()} {platform.processor()}"


def _environment(devices: Sequence[Any]) -> list[Any]:
    """All that a compilation depends on beside its program and its options."""
    settings = {k: str(v) for k, v in jax.config.values.items() if not _NO_MATTER.search(k)}
    variables = {k: v for k, v in os.environ.items() if k.startswith(("XLA_", "LIBTPU_", "NPROC"))}
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return [
        [sys.version, jax.__version__, jaxlib.__version__],
        [platform.system(), platform.machine(), _processor(), cores],
        [(d.id, d.device_kind, d.client.platform_version) for d in devices],
        sorted(settings.items()),
        sorted(variables.items()),
    ]


def key(lowered: jax.stages.Lowered, options: object, devices: Sequence[Any]) -> str:
    """A hash of all that XLA is given, so that no change of anyone's code can go unseen."""
    text = lowered.as_text() + repr([options, _environment(devices)])
    return hashlib.sha256(text.encode()).hexdigest()


def _callbacks(lowered: Any) -> list[Any]:
    """The Python functions that a program calls, which its text knows only by their numbers."""
    return list(lowered._lowering.compile_args["host_callbacks"])


def as_bytes(executable: Any, lowered: jax.stages.Lowered) -> bytes:
    """The bytes of an executable that has not run yet.

    JAX's own ``serialize`` refuses callbacks, with which Equinox and diffrax raise their errors.
    """
    from jax.experimental.serialize_executable import _JaxPjrtPickler

    numbers = {id(callback): number for number, callback in enumerate(_callbacks(lowered))}

    class Pickler(_JaxPjrtPickler):
        def persistent_id(self, part: object) -> Any:
            if id(part) in numbers:
                return "callback", numbers[id(part)]
            return super().persistent_id(part)

    Pickler(file := io.BytesIO()).dump(executable._executable._unloaded_executable)
    return file.getvalue()


def from_bytes(
    data: bytes, lowered: jax.stages.Lowered, devices: Sequence[Any]
) -> jax.stages.Compiled:
    """The executable, with this process's callbacks. The bytes are code, so they must be ours."""
    from jax.experimental.serialize_executable import _JaxPjrtUnpickler

    callbacks, client = _callbacks(lowered), devices[0].client

    class Unpickler(_JaxPjrtUnpickler):
        def persistent_load(self, name: Any) -> Any:
            if name[0] == "callback":
                return callbacks[name[1]]
            if name[0] == "exec" and callbacks:
                return client.deserialize_executable(
                    name[1], self.execution_devices, None, callbacks
                )
            return super().persistent_load(name)

    loaded = Unpickler(io.BytesIO(data), client, devices).load().load()
    # From JAX 0.12 on, a program's arrays are left out of its text, and passed with each call.
    constants = cast(Any, lowered._lowering).const_args
    return jax.stages.Compiled(loaded, constants, lowered.args_info, lowered.out_tree)

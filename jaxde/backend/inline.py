"""A CPU whose programs run in the thread that calls them.

JAX's own hands each to another thread, which costs more than a small one takes.
"""

import functools
import threading
from typing import Any

import jax
import numpy as np

from jaxde.backend.devices import cpu_if_any
from jaxde.backend.fallback import or_plain

_ALIGNMENT = 64  # bytes. XLA copies what is aligned less
_made: dict[str, Any] = {}
_lock = threading.Lock()


def _device(purpose: str) -> Any:
    from jaxlib import xla_client

    with _lock:
        if purpose not in _made:
            client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
            _made[purpose] = client.devices()[0]
    return _made[purpose]


def cpu() -> Any:
    """That CPU, which is there even if JAX_PLATFORMS has none. Its arrays must leave by NumPy."""
    return or_plain("inline calls", functools.partial(_device, "outer"), cpu_if_any)


def instead_of(device: Any) -> Any:
    """That CPU if the device is a CPU, and else the device."""
    return cpu() if device.platform == "cpu" else device


def inner() -> Any:
    """Another, for a program that one of those waits for. It must not need the same threads."""
    return _device("inner")


def reused(kind: jax.ShapeDtypeStruct) -> tuple[np.ndarray, Any]:
    """Memory to write an argument to, and what to pass for it to a program on ``inner()``.

    That is an array of JAX's in the same memory, which spares making one for each call.
    """
    spare = np.zeros(kind.size + _ALIGNMENT, kind.dtype)
    memory = spare[-spare.ctypes.data % _ALIGNMENT // spare.itemsize :][: kind.size]
    array = jax.device_put(memory, inner(), may_alias=True)
    return memory, array if array.unsafe_buffer_pointer() == memory.ctypes.data else memory


def is_it(device: Any) -> bool:
    """Whether a device is one of the two."""
    return any(device is made for made in [*_made.values()])

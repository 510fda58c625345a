"""A CPU whose programs run in the thread that calls them.

JAX's own hands each to another thread, which costs more than a small one takes. The arrays of this
one must reach the user through NumPy.
"""

import threading
from typing import Any

from jaxlib import xla_client

_made: list[Any] = []
_lock = threading.Lock()


def cpu() -> Any:
    """The inline CPU. It is there even if JAX_PLATFORMS leaves out the CPU."""
    with _lock:
        if not _made:
            client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
            _made.append(client.devices()[0])
    return _made[0]


def instead_of(device: Any) -> Any:
    """The inline CPU if the device is a CPU, and else the device."""
    return cpu() if device.platform == "cpu" else device


def is_inline(device: Any) -> bool:
    """Whether a device is the inline CPU."""
    return bool(_made) and device is _made[0]

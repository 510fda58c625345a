"""A CPU whose programs run in the thread that calls them.

JAX's own hands each to another thread, which costs more than a small one takes.
"""

import functools
from typing import Any

from jaxde.backend.fallback import or_plain


@functools.cache
def _device() -> Any:
    from jaxlib import xla_client

    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    return client.devices()[0]


def instead_of(device: Any) -> Any:
    """That one, if the device is a CPU. Its arrays must reach the user through NumPy."""
    return or_plain("inline calls", _device, lambda: device) if device.platform == "cpu" else device


def is_it(device: Any) -> bool:
    """Whether a device is that one."""
    return bool(_device.cache_info().currsize) and device is _device()

"""Which devices a call uses, and keeping a host function's search away from an accelerator."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

# Inside `off_accelerator`: a tuple of the default device that the user had, which may be None.
_users: contextvars.ContextVar[tuple[Any] | None] = contextvars.ContextVar("device", default=None)


def local_devices() -> tuple[Any, ...]:
    """The devices to use: all of this process's, unless ``jax.default_device`` names one."""
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return (jax.local_devices(backend=chosen)[0],)
    return tuple(jax.local_devices()) if chosen is None else (chosen,)


def cpu_if_any() -> Any:
    """JAX's CPU, or its first device where JAX_PLATFORMS leaves out the CPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@contextlib.contextmanager
def _with_default(device: Any, users: tuple[Any] | None) -> Iterator[None]:
    token = _users.set(users)
    try:
        with jax.default_device(device):
            yield
    finally:
        _users.reset(token)


def off_accelerator(active: bool = True) -> contextlib.AbstractContextManager[None]:
    """A context whose arrays are made on the CPU. JAX's first on a GPU reserves most of it."""
    if not active or local_devices()[0] == (cpu := cpu_if_any()):
        return contextlib.nullcontext()
    return _with_default(cpu, (jax.default_device.value,))


def users_device() -> contextlib.AbstractContextManager[None]:
    """A context for the user's code, in which ``off_accelerator`` is undone."""
    saved = _users.get()
    return contextlib.nullcontext() if saved is None else _with_default(saved[0], None)

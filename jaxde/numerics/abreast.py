"""Whether code is being traced for runs that go side by side, as on an accelerator.

One run on a CPU gains from barriers and branches. On a GPU each barrier is another launch, and
each branch a wait for the host. Both ways give the same values.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from jax import lax

from jaxde.numerics import kernels

T = TypeVar("T")

_MODE = contextvars.ContextVar("mode", default="alone")


def is_abreast() -> bool:
    """Whether runs go side by side."""
    return _MODE.get() == "abreast"


def is_on_cpu() -> bool:
    """Whether this becomes CPU kernels."""
    return _MODE.get() in ("kernels", "tuned")


def is_tuned() -> bool:
    """Whether those are worth a longer compilation. A short loop in them costs next to nothing."""
    return _MODE.get() == "tuned"


@contextlib.contextmanager
def tracing(abreast: bool, kernels: bool = False, tuned: bool = False) -> Iterator[None]:
    """Say which it is. A function that reads this must not have a ``jit`` of its own."""
    alone = ("tuned" if tuned else "kernels") if kernels else "alone"
    token = _MODE.set("abreast" if abreast else alone)
    try:
        yield
    finally:
        _MODE.reset(token)


def barrier(value: T) -> T:
    """Keep a CPU from computing a value again for each of its readers."""
    if is_abreast():
        return value
    return kernels.opaque(value) if is_on_cpu() else lax.optimization_barrier(value)


def if_needed(needed: Callable[[], Any], fun: Callable[[T], T], value: T) -> T:
    """``fun(value)``. It must change nothing unless ``needed()``: a CPU then skips it."""
    return fun(value) if is_abreast() else lax.cond(needed(), fun, lambda same: same, value)

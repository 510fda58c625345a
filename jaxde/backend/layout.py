"""What kind of program the search is being traced for.

Every layout gives the same search. A job's layout is put in force round its trace, because public
operators such as ``Fitness.order()`` take no argument for it. JAX keys its caches on that setting,
so a function with a ``jit`` of its own gets one trace for each layout.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax

from jaxde.backend.devices import local_devices
from jaxde.backend.tracing import is_staging

T = TypeVar("T")

_WORTH_TUNING = 10  # variables; with fewer, a run is over before the longer compilation pays


class Layout(NamedTuple):
    """With no flag set, the code is right on every platform and under every transformation."""

    lock_step: bool = False  # for accelerators: no branch, and no barrier, since each is a launch
    cpu: bool = False  # one run on a CPU, which gains from both
    tuned: bool = False  # such a run is worth a longer compilation
    fused: bool = False  # and is made of kernels
    unmarked: bool = False  # which are loops that XLA fuses by itself, and need no attribute
    stepwise: bool = False  # a call takes one step, and costs more than moving its data does
    piecewise: bool = False  # long branches are kernels of their own, which compile side by side

    @classmethod
    def for_cpu(cls, dim: int, fused: bool = False) -> "Layout":
        """That of a loop over so many variables."""
        return cls(cpu=True, tuned=dim >= _WORTH_TUNING, fused=fused)


PORTABLE, LOCK_STEP = Layout(), Layout(lock_step=True)


class _Unkeyed(threading.local):
    """For a JAX whose caches cannot tell layouts apart. It keeps to those that run anywhere."""

    value = PORTABLE

    @contextlib.contextmanager
    def __call__(self, layout: Layout) -> Iterator[None]:
        before, self.value = self.value, PORTABLE if layout.cpu else layout
        try:
            yield
        finally:
            self.value = before


IS_KEYED = hasattr(jax, "make_user_context")
_setting: Any = jax.make_user_context(PORTABLE) if IS_KEYED else _Unkeyed()
_label: Any = jax.make_user_context(None) if IS_KEYED else contextlib.nullcontext


def current() -> Layout:
    """The layout in force."""
    return _setting.value


def using(layout: Layout) -> contextlib.AbstractContextManager[None]:
    """Put one in force."""
    return _setting(layout)


def afresh(label: str) -> contextlib.AbstractContextManager[None]:
    """No trace from outside serves in here. It could hold a global's earlier value."""
    return _label(label)


def known_platform() -> str | None:
    """Where a call will run. None inside ``jit``, which may be lowered for any platform."""
    return None if is_staging() else local_devices()[0].platform


def by_platform(
    platform: str | None, on_cpu: Callable[..., T], elsewhere: Callable[..., T], *args: Any
) -> T:
    """One of two functions. If the platform is not known, the compiler drops the other."""
    if platform is None:
        return lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere)
    return (on_cpu if platform == "cpu" else elsewhere)(*args)

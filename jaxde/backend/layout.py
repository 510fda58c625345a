"""What kind of program the search is being traced for.

Every layout gives the same search. A job's layout is put in force round its trace, because public
operators such as ``Fitness.order()`` take no argument for it. JAX keys its caches on that setting,
so a function with a ``jit`` of its own gets one trace for each layout.
"""

import contextlib
import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxde.backend.devices import local_devices
from jaxde.backend.tracing import is_staging

T = TypeVar("T")

_WORTH_TUNING = 10  # variables; with fewer, a run is over before the longer compilation pays


class Layout(enum.Enum):
    """Algorithms and operators do not ask which one is in force. They call ``numerics``."""

    PORTABLE = enum.auto()  # right on every platform, and under every transformation
    LOCK_STEP = enum.auto()  # for accelerators: no branch and no barrier, since each is a launch
    CPU = enum.auto()  # one run on a CPU, which gains from both
    TUNED_CPU = enum.auto()  # the same, where a longer compilation pays
    KERNELS = enum.auto()  # CPU, fused into kernels; only in programs that we compile ourselves
    TUNED_KERNELS = enum.auto()

    @classmethod
    def for_cpu(cls, dim: int, fused: bool = False) -> "Layout":
        """The layout of one run on a CPU with so many variables."""
        if dim >= _WORTH_TUNING:
            return cls.TUNED_KERNELS if fused else cls.TUNED_CPU
        return cls.KERNELS if fused else cls.CPU

    @property
    def lock_step(self) -> bool:
        """Whether it is for runs side by side on an accelerator."""
        return self is Layout.LOCK_STEP

    @property
    def cpu(self) -> bool:
        """Whether it is for one run on a CPU."""
        return self not in (Layout.PORTABLE, Layout.LOCK_STEP)

    @property
    def tuned(self) -> bool:
        """Whether it takes the faster of two ways, even if that compiles more slowly."""
        return self in (Layout.TUNED_CPU, Layout.TUNED_KERNELS)

    @property
    def fused(self) -> bool:
        """Whether it is made of kernels."""
        return self in (Layout.KERNELS, Layout.TUNED_KERNELS)


_in_force: Any = jax.make_user_context(Layout.PORTABLE)


def current() -> Layout:
    """The layout in force."""
    return _in_force.value


def using(layout: Layout) -> contextlib.AbstractContextManager[None]:
    """A context in which this layout is in force."""
    return _in_force(layout)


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

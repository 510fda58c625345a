"""JAX's settings. Users' code runs under theirs, and the search under its own.

People turn on ``debug_nans`` or strict promotion to examine their function, not ours: the search
ranks with NaN, and moves data between host and device.
"""

import contextlib
import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax

from jaxde.backend.devices import off_accelerator


class Settings(NamedTuple):
    """Each field is named as the context manager in ``jax`` that sets it."""

    enable_x64: bool = False
    default_matmul_precision: str | None = None
    default_prng_impl: str = "threefry2x32"
    threefry_partitionable: bool = True
    # The rest change no value.
    numpy_rank_promotion: str = "allow"
    numpy_dtype_promotion: str = "standard"
    debug_nans: bool = False
    debug_infs: bool = False
    disable_jit: bool = False
    transfer_guard_host_to_device: str = "allow"
    transfer_guard_device_to_device: str = "allow"
    transfer_guard_device_to_host: str = "allow"

    @classmethod
    def current(cls) -> Self:
        """The settings of this thread."""
        return cls._of(_read(jax.config))

    @classmethod
    @functools.cache  # this runs several times for each batch of a host function
    def _of(cls, values: tuple[Any, ...]) -> Self:
        plain = (getattr(value, "value", value) for value in values)
        return cls._make(a or b if b == "allow" else a for a, b in zip(plain, cls(), strict=True))

    def with_exact_products(self) -> Self:
        """With matrix products in full precision, unless the user has chosen one.

        A GPU computes ``A @ x`` exactly, but rounds it to TF32 once we map it over a batch.
        """
        return self._replace(default_matmul_precision=self.default_matmul_precision or "highest")

    def for_search(self) -> Self:
        """The same floats and random numbers, with exact products and every check off."""
        return type(self)(*self.with_exact_products()[:4])

    def applied(self) -> contextlib.AbstractContextManager[Any]:
        """A context that puts these in force in this thread. Enter it at once."""
        if (now := self.current()) == self:
            return contextlib.nullcontext()
        contexts = [getattr(jax, name)(value) for name, value in _changes(now, self)]
        return contexts[0] if len(contexts) == 1 else _all_of(contexts)


_read = operator.attrgetter(*(f"jax_{name}" for name in Settings._fields))


@contextlib.contextmanager
def _all_of(contexts: list[Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for context in contexts:
            stack.enter_context(context)
        yield


@functools.cache
def _changes(old: Settings, new: Settings) -> list[tuple[str, Any]]:
    triples = zip(new._fields, old, new, strict=True)
    return [(name, b) for name, a, b in triples if a != b]


@contextlib.contextmanager
def shielded(x64: bool = False, on_host: bool = False) -> Iterator[Settings]:
    """Put the search's settings in force, and yield the user's.

    ``x64`` insists on float64, and ``on_host`` keeps the search's arrays on the CPU.
    """
    theirs = Settings.current()
    ours = theirs._replace(enable_x64=x64 or theirs.enable_x64).for_search()
    with off_accelerator(on_host), ours.applied():
        yield theirs

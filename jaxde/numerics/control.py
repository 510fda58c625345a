"""Barriers and branches. One run on a CPU gains from both.

On a GPU each barrier is another launch, and each branch a wait for the CPU.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde.backend import kernels, layout
from jaxde.backend.tracing import staged

T = TypeVar("T")

BLOCK = 16  # turns of a loop, between two looks at whether it goes on


def _same(value: T) -> T:
    return value


def barrier(value: T) -> T:
    """Keep a CPU from computing a value again for each of its readers."""
    return value if layout.current().lock_step else kernels.opaque(value)


def firm_barrier(value: T) -> T:
    """A barrier that holds on accelerators too, so that a reader may overwrite the source."""
    return lax.optimization_barrier(value) if layout.current().lock_step else barrier(value)


def when(condition: ArrayLike, fun: Callable[[T], T], value: T) -> T:
    """``fun(value)`` if the condition holds, and else the value. Kernels change it in place."""
    now = layout.current()
    if now.lock_step:
        return jax.tree.map(lambda new, old: jnp.where(condition, new, old), fun(value), value)
    if now.fused:
        return kernels.once(condition, fun, value)
    return lax.cond(condition, fun, _same, value)


def either(index: ArrayLike, branches: Sequence[Callable[[], T]], blank: object = None) -> T:
    """What one of the branches gives. Where that is a leaf of ``blank``, any value will do."""

    def picked(*leaves: Array) -> Array:
        meant = [a for a in leaves if not any(a is b for b in jax.tree.leaves(blank))]
        return meant[0] if len(meant) == 1 else lax.select_n(index, *leaves)

    if layout.current().lock_step:
        return jax.tree.map(picked, *(branch() for branch in branches))
    fused = [kernels.fused(lambda _, f=f: f(), inner=True) for f in branches]  # type: ignore[misc]
    return lax.switch(index, fused, ())


def has_cheap_branches() -> bool:
    """Whether skipping even a few operations pays for the test."""
    return layout.current() is layout.Layout.TUNED_KERNELS


def if_needed(needed: Callable[[], ArrayLike], fun: Callable[[T], T], value: T) -> T:
    """``fun(value)``. It must change nothing unless ``needed()``: a CPU then skips it."""
    return fun(value) if layout.current().lock_step else lax.cond(needed(), fun, _same, value)


def while_loop(going: Callable[[T], Array], fun: Callable[[T], T], value: T) -> T:
    """For a loop of many short turns. An accelerator waits for the CPU only once in a block."""

    def block(value: T) -> T:
        return lax.fori_loop(0, BLOCK, lambda _, now: when(going(now), fun, now), value)

    return staged(lax.while_loop)(going, block if layout.current().lock_step else fun, value)


def for_each(count: ArrayLike, fun: Callable[[Array, T], T], value: T) -> T:
    """``fori_loop`` from 0, for a count that is only known as it runs."""
    return staged(lax.fori_loop)(jnp.int32(0), jnp.int32(count), fun, value)

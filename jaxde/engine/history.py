"""A run's history in bounded memory: one slot for each 500th of the budget."""

from types import ModuleType

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.numerics.rows import put

SLOTS = 501


def record(
    history: dict[str, Array], entry: dict[str, Array], progress: Array, first: Array | bool
) -> dict[str, Array]:
    """Write an entry. Slot 0 is kept for the first population."""
    slot = jnp.clip(jnp.ceil(progress * (SLOTS - 1)).astype(jnp.int32), 1, SLOTS - 1)
    return put(history, jnp.where(first, 0, slot), entry)


def filled(history: dict[str, Array], xp: ModuleType) -> dict[str, Array]:
    """Repeat the latest entry in the slots that no batch ended in. Runs may lead the slots."""
    written = xp.where(xp.asarray(history["nfev"]) > 0, xp.arange(SLOTS), 0)
    axis = written.ndim - 1
    latest = jax.lax.cummax(written, axis) if xp is jnp else xp.maximum.accumulate(written, axis)
    return {
        name: xp.take_along_axis(xp.asarray(a), latest[(..., *[None] * (a.ndim - axis - 1))], axis)
        for name, a in history.items()
    }

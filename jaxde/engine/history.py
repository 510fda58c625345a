"""A run's history in bounded memory: one slot for each 500th of the budget."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.struct import put, take

SLOTS = 501


def blank(entry: dict[str, Array]) -> dict[str, Array]:
    """Slots for entries like this one."""
    return {name: jnp.zeros((SLOTS, *value.shape), value.dtype) for name, value in entry.items()}


def record(
    history: dict[str, Array], entry: dict[str, Array], progress: Array, first: Array | bool
) -> dict[str, Array]:
    """Write an entry. Slot 0 is kept for the first population."""
    slot = jnp.clip(jnp.ceil(progress * (SLOTS - 1)).astype(jnp.int32), 1, SLOTS - 1)
    return put(history, jnp.where(first, 0, slot), entry)


def filled(history: dict[str, Array]) -> dict[str, Array]:
    """Repeat the latest entry in the slots that no batch ended in."""
    written = jnp.where(history["nfev"] > 0, jnp.arange(SLOTS), 0)
    return take(history, jax.lax.cummax(written))

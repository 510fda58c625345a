"""Sorting rows into fronts. They must be in lexicographic order: none then beats an earlier one."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxde.backend.tracing import staged
from jaxde.core import capacity
from jaxde.numerics.rows import rows


def _first_front(values: Array) -> Callable[[Array], Array]:
    """From a mask of rows to those that no other of them beats. Of equals, the first counts."""
    n, count = values.shape
    if count == 2:  # a running minimum, which needs no table

        def of_two(among: Array) -> Array:
            lowest = lax.associative_scan(jnp.minimum, jnp.where(among, values[:, 1], jnp.inf))
            return among & (values[:, 1] < jnp.append(jnp.inf, lowest[:-1]))

        return of_two
    what = f"comparing {n // 2:,} members in {count} objectives"
    capacity.require(6 * n * n, what, "choose a smaller size")
    beaten = rows(n)[None] < rows(n)[:, None]
    for column in values.T[1:]:
        beaten &= column[None] <= column[:, None]
    return lambda among: among & ~jnp.any(beaten & among[None], axis=1)


def peeled(values: Array, among: Array, room: int) -> tuple[Array, Array, Array]:
    """Masks of the first front, of the whole fronts that fit into the room, and of the next."""
    front = _first_front(values)

    def fits(pair: tuple[Array, Array]) -> Array:
        return pair[1].any() & (jnp.sum(pair[0] | pair[1]) <= room)

    def taken(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = pair[0] | pair[1]
        return kept, front(among & ~kept) & (jnp.sum(kept) < room)

    first = front(among)
    return first, *staged(lax.while_loop)(fits, taken, (jnp.zeros_like(among), first))

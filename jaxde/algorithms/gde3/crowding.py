"""Thinning a front of two or three objectives, by taking out its most crowded row each time."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxde.backend.tracing import staged
from jaxde.numerics.control import barrier, while_loop
from jaxde.numerics.rows import put, rows, take
from jaxde.numerics.sorting import argmin

_AT_ONCE = 2**20  # distances


def normalised(values: Array, among: Array) -> Array:
    """From 0 to 1 over the marked rows, so that units do not matter; 0 in the others."""
    halves, among = values / 2, among[:, None]  # whose differences cannot overflow
    low = jnp.min(jnp.where(among, halves, jnp.inf), axis=0)
    span = jnp.max(jnp.where(among, halves, -jnp.inf), axis=0) - low
    return jnp.where(among & (span > 0), (halves - low) / span, 0)


def for_every_row(fun: Callable[[Array], Array], n: int) -> Array:
    """A figure that compares a row with all ``n``, without a table of all pairs."""
    return staged(lax.map)(fun, rows(n), batch_size=min(n, max(1, _AT_ONCE // n)))


def _gap(columns: Array, alive: Array, row: Array) -> Array:
    """The sum of the gaps between a row's two neighbours, in a front that is sorted."""
    place, along = rows(len(alive)), columns[0] - columns[1]
    before = jnp.max(jnp.where(alive & (place < row), place, 0))
    after = jnp.min(jnp.where(alive & (place > row), place, len(alive) - 1))
    return take(along, after) - take(along, before)


def _clearance(columns: Array, alive: Array, row: Array) -> Array:
    """The product of the squared distances to the nearest rows, one for each objective."""
    place, product = rows(len(alive)), jnp.ones((), columns.dtype)
    squares = sum((column - take(column, row)) ** 2 for column in columns)
    squares = barrier(jnp.where(alive & (place != row), squares, len(columns)))
    for _ in columns:
        nearest = argmin(squares)
        product *= take(squares, nearest)
        squares = jnp.where(place == nearest, len(columns), squares)
    return product


def pruned(values: Array, front: Array, room: Array) -> Array:
    """The mask of the ``room`` rows of a front that stay. Each objective's best stays longest.

    A removal only ever widens the others' room. So only the row that seems most crowded needs
    its crowding computed again, which gives the order of recomputing them all.
    """
    columns, n = barrier(normalised(values, front).T), len(front)
    crowding = _gap if len(columns) == 2 else _clearance
    ends = [argmin(jnp.where(front, column, jnp.inf)) for column in values.T]
    is_end = jnp.any(rows(n)[None] == jnp.stack(ends)[:, None], axis=0)

    def space(alive: Array, row: Array) -> Array:
        return jnp.where(
            take(is_end, row), jnp.finfo(values.dtype).max, crowding(columns, alive, row)
        )

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        known, excess = state
        now = space(known < jnp.inf, row := argmin(known))
        goes = ~(now > take(known, row))
        return put(known, row, jnp.where(goes, jnp.inf, now)), excess - goes

    first = for_every_row(lambda row: space(front, row), n)
    start = jnp.where(front, first, jnp.inf), jnp.sum(front, dtype=jnp.int32) - room
    return while_loop(lambda state: state[1] > 0, step, start)[0] < jnp.inf

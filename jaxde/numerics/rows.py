"""Choosing, reading and writing the rows of arrays, and of pytrees of them."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde.backend import layout
from jaxde.numerics.control import barrier, for_each

T = TypeVar("T")

_MOST_COMPARED = 2**16  # pairs of a row and a place. Comparing them fuses, where a scatter does not


def rows(n: int) -> Array:
    """Each row's own index."""
    return jnp.arange(n, dtype=jnp.int32)


def select(condition: ArrayLike, chosen: T, other: T) -> T:
    """``where`` over two pytrees, with the condition running along their leading axes."""

    def pick(a: Any, b: Any) -> jax.Array:
        extra = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * extra), a, b)

    return jax.tree.map(pick, chosen, other)


def take(tree: T, index: Array | int | slice | None) -> T:
    """Rows of every leaf. The index must lie in range: a check would cost more than the read.

    Args:
        tree: an array, or a pytree of arrays.
        index: one row's number, or an array of them; none negative.

    >>> jaxde.operators.take(jnp.arange(5) * 10, jnp.array([3, 0])).tolist()
    [30, 0]
    """
    if layout.current().cpu and isinstance(index, Array) and index.dtype.kind == "i":
        return jax.tree.map(functools.partial(_gathered, index=_unsigned(index)), tree)
    return jax.tree.map(
        lambda leaf: (
            jnp.asarray(leaf).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        tree,
    )


def _unsigned(index: ArrayLike) -> Array:
    """XLA clamps every index, and such a one only from above."""
    return lax.convert_element_type(index, jnp.uint32)


def _gathered(leaf: Array, index: Array) -> Array:
    if not index.ndim:
        return lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False)
    within = tuple(range(index.ndim, index.ndim + jnp.ndim(leaf) - 1))
    axes, sizes = lax.GatherDimensionNumbers(within, (0,), (0,)), (1, *jnp.shape(leaf)[1:])
    return lax.gather(leaf, lax.expand_dims(index, [-1]), axes, sizes, mode="promise_in_bounds")


def window(tree: T, start: Array | int, n: int) -> T:
    """So many rows of every leaf, which must be there."""
    cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: cut(leaf, start, n), tree)


def led_by(first: Array, rest: Array, extra: int, condition: Array) -> Array:
    """``rest`` with ``extra`` more rows: repeats of its last, unless the condition holds.

    Then ``rest`` moves to the end, and ``first`` takes the leading rows.
    """
    n = max(len(rest) + extra, len(first))
    moved = take(rest, jnp.clip(rows(n) - jnp.where(condition, extra, 0), 0, len(rest) - 1))
    leading = condition & (rows(n) < len(first))
    return select(leading, jnp.pad(first, ((0, n - len(first)), (0, 0))), moved)


def put(tree: T, index: ArrayLike, row: Any) -> T:
    """Replace one row of every leaf, without a scatter."""
    if layout.current().lock_step:
        return select(
            rows(len(jax.tree.leaves(tree)[0])) == index,
            jax.tree.map(lambda a, new: jnp.asarray(new, a.dtype)[None], tree, row),
            tree,
        )
    return jax.tree.map(
        lambda leaf, new: jax.lax.dynamic_update_index_in_dim(
            leaf, jnp.asarray(new, leaf.dtype), _unsigned(index), 0, allow_negative_indices=False
        ),
        tree,
        row,
    )


def listed(marked: Array, items: Array) -> tuple[Array, Array]:
    """The marked items, moved to the front in their order, and their number. For one CPU run."""

    def note(row: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        return put(found[0], found[1], take(items, row)), found[1] + take(marked, row)

    return for_each(len(items), note, (jnp.zeros_like(items), jnp.int32(0)))


def put_rows(tree: T, places: Array, new: T, chosen: Array) -> T:
    """Write the chosen rows of ``new`` to their places. Of two with one place, the later stays."""
    if layout.current().fused:

        def one(k: Array, tree: T) -> T:
            return put(tree, take(places, row := take(writers, k)), take(new, row))

        writers, count = listed(chosen, rows(len(places)))
        return for_each(count, one, tree)
    n, writers = len(jax.tree.leaves(tree)[0]), jnp.where(chosen, rows(len(places)), -1)
    if n * len(places) <= _MOST_COMPARED:
        writer = jnp.where(rows(n)[:, None] == places[None], writers[None], -1).max(1)
    else:
        writer = jnp.full(n, -1, jnp.int32).at[places].max(writers)
    return select(writer >= 0, take(new, jnp.maximum(writer, 0)), tree)


def put_leading(array: Array, part: Array) -> Array:
    """The array with its first rows replaced."""
    if part.shape == array.shape:
        return part
    if not layout.current().lock_step:
        return lax.dynamic_update_slice_in_dim(array, part.astype(array.dtype), 0, 0)
    # Under vmap, an update of a slice would become a scatter.
    return jnp.concatenate([part.astype(array.dtype), array[len(part) :]])


def blend(mask: Array, new: Array, old: Array) -> Array:
    """``jnp.where`` of float arrays, for a random mask.

    A CPU has no vectors for the end of a short row, and would branch there. Bits need no branch.
    """
    if not (layout.current().tuned and jnp.result_type(new) == jnp.result_type(old) == jnp.float64):
        return jnp.where(mask, new, old)
    a, b = (lax.bitcast_convert_type(x, jnp.int64) for x in (new, old))
    # An even number's last bit: a zero that the compiler cannot foresee, and so keeps the bits.
    some = b.ravel()[0]
    ones = barrier(some * (some + 1) & 1) - mask.astype(jnp.int64)
    return lax.bitcast_convert_type(b ^ ((a ^ b) & ones), jnp.float64)

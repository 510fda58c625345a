"""Ranking floats: lowest first, NaN last, and equals in their order."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.backend import layout
from jaxde.numerics.control import barrier, for_each, has_cheap_branches, when
from jaxde.numerics.rows import listed, put, take

T = TypeVar("T")
Keys = tuple[Array, ...]

_MOST_COUNTED = 256  # members; counting pairs takes the square of it
_MOST_IN_KERNEL = 1024  # the same on a CPU
_FEW = 32  # for which counting also compiles sooner
_AT_ONCE = 4
_UNROLLED = 8


def _precedes(a: tuple[Array, ...], b: tuple[Array, ...]) -> Array:
    """Whether ``a`` comes first, by its keys in turn. The last is an index."""
    first = a[-1] < b[-1]
    for x, y in zip(a[-2::-1], b[-2::-1], strict=True):
        first = (x < y) | (jnp.isnan(y) & ~jnp.isnan(x)) | (first & ((x == y) | jnp.isnan(y)))
    return first


def _first(keys: Keys) -> Array:
    """The index of the first by these keys. That takes one launch, or none."""
    n = len(keys[0])
    columns = lax.stop_gradient((*keys, lax.iota(jnp.int32, n)))

    def lesser(a: Keys, b: Keys) -> Keys:
        ahead = _precedes(a, b)
        return tuple(lax.select(ahead, x, y) for x, y in zip(a, b, strict=True))

    if n <= _UNROLLED:
        return functools.reduce(lesser, (take(columns, k) for k in range(n)))[-1]
    last = *(jnp.full((), jnp.nan, key.dtype) for key in keys), jnp.int32(n)
    return lax.reduce(columns, last, lesser, (0,))[-1]


def argmin(*keys: Array) -> Array:
    """The index of the first by these keys, of which the earlier ones count most."""
    if layout.current().lock_step:
        return _first(keys)
    n = len(keys[0])
    index = lax.iota(jnp.int32, n)
    if layout.current().tuned and len(keys) == 1:
        key = _as_integers(keys[0])
        return jnp.where(key == key.min(), index, n).min()
    left = jnp.ones(n, bool)
    for key in keys[:-1]:  # only the last may hold NaN
        left &= key == jnp.where(left, key, jnp.inf).min()
    lowest = jnp.where(left & ~jnp.isnan(keys[-1]), keys[-1], jnp.inf).min()
    found = jnp.where(left, jnp.where(keys[-1] == lowest, index, index + n), 2 * n).min()
    return jnp.where(found < n, found, found - n)


def _by_pairs(n: int) -> bool:
    """Whether an accelerator compares all pairs of so many. Unlike a sort or a scan, that fuses."""
    return layout.current().lock_step and n <= _MOST_COUNTED


def _ahead(others: Keys, own: Keys) -> Array:
    """For each of ``own``, which of the others precede it."""
    return _precedes(tuple(key[None] for key in others), tuple(key[:, None] for key in own))


def ranks(*keys: Array) -> Array:
    """Each entry's place in the order."""
    if not _by_pairs(len(keys[0])):
        return inverse(argsort(*keys))
    keys = *keys, lax.iota(jnp.int32, len(keys[0]))
    return _ahead(keys, keys).sum(1, jnp.int32)


def argsort(*keys: Array, count: Array | None = None) -> Array:
    """Indices in order. Entries from ``count`` on must be the worst there are, and may be skipped.

    Exact, except for one run in float64 on a CPU. There the first place is exact, and others may
    swap where their distances from the lowest agree to about ten digits.
    """
    n = len(keys[0])
    if _by_pairs(n):
        return inverse(ranks(*keys))
    if layout.current().lock_step:
        return _plain(*keys)
    if layout.current().cpu:
        return _packed(*keys, count=count)
    return lax.platform_dependent(*keys, cpu=_packed, default=_plain)  # a TPU has no such bitcast


def for_merging(tree: T, keys: Callable[[T], Keys]) -> T:
    """Rows that ``merged_order`` can take as its first. A CPU needs them in order."""
    if not layout.current().cpu:
        return tree
    own = *keys(tree), lax.iota(jnp.int32, len(keys(tree)[0]))
    unsorted = _precedes(take(own, slice(1, None)), take(own, slice(-1))).any()
    return when(unsorted, lambda tree: take(tree, argsort(*keys(tree))), tree)


def merged_order(first: Keys, second: Keys, order: Array, counted: Array) -> Array:
    """The leading half of the order of both, laid end to end.

    Of ``second`` only the ``counted`` take part, and its ``order`` is known.
    """
    n = len(order)
    if not layout.current().cpu:
        worst = [*[jnp.inf] * (len(first) - 1), jnp.nan]
        pairs = zip(first, second, worst, strict=True)
        return argsort(*(jnp.concatenate([a, jnp.where(counted, b, w)]) for a, b, w in pairs))[:n]
    behind, count = listed(take(counted, order), order)
    a, b = barrier((first, take(second, behind)))

    def step(place: Array, walked: tuple[Array, Array]) -> tuple[Array, Array]:
        source, j = walked
        wins = (j < count) & _precedes((*take(b, j), place), (*take(a, place - j), place))
        row = lax.select(wins, take(behind, j) + n, place - j)
        return put(source, place, row), j + wins

    return for_each(n, step, (jnp.zeros_like(order), jnp.int32(0)))[0]


def inverse(places: Array, count: Array | None = None) -> Array:
    """The inverse of a permutation, which moves only the first ``count``."""
    index = lax.iota(jnp.int32, len(places))
    if _by_pairs(len(places)):
        return jnp.where(places[None] == index[:, None], index[None], 0).sum(1, jnp.int32)
    if not layout.current().fused:
        return jnp.zeros_like(index).at[places].set(index, unique_indices=True)

    def file(row: Array, order: Array) -> Array:
        return put(order, take(places, row), row)

    return for_each(len(index) if count is None else count, file, index)  # a scatter ends a kernel


def ranks_from(order: Array, *keys: Array) -> Array:
    """The ranks, given the order by these keys. Where that came from them, they are reused."""
    return ranks(*keys) if _by_pairs(len(order)) else inverse(order)


def ranked(tree: T, place: int, order: Array, ranks: Array) -> T:
    """Each flat leaf's entry in one place of an order. An accelerator needs only the ranks."""
    if not _by_pairs(len(order)):
        return take(tree, order[place])
    return jax.tree.map(lambda leaf: jnp.where(ranks == place, leaf, 0).sum(), tree)


def running_count(marked: Array) -> Array:
    """How many entries are marked, up to and with each."""
    index = lax.iota(jnp.int32, len(marked))
    if _by_pairs(len(marked)):
        return jnp.sum(marked[None] & (index[None] <= index[:, None]), axis=1, dtype=jnp.int32)
    if not has_cheap_branches():
        return jnp.cumsum(marked, dtype=jnp.int32)

    def note(row: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        count = found[1] + take(marked, row)
        return put(found[0], row, count), count

    return for_each(len(marked), note, (index, jnp.int32(0)))[0]  # XLA's adds up all pairs


def search_method(size: int) -> str:
    """How ``jnp.searchsorted`` best looks through so many entries."""
    return (
        "compare_all"
        if size <= (_MOST_COUNTED if layout.current().lock_step else 16)
        else "scan_unrolled"
    )


def _plain(*keys: Array) -> Array:
    return lax.sort((*keys, lax.iota(jnp.int32, len(keys[0]))), num_keys=len(keys))[-1]


def _as_integers(values: Array) -> Array:
    """Integers in the order of these floats. Unlike floats, which may be NaN, they vectorise."""
    kind = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    top, bits = jnp.iinfo(kind).max, lax.bitcast_convert_type(values, kind)
    return jnp.where(jnp.isnan(values), top, jnp.where(bits < 0, -(bits & top), bits))


def _packed(*keys: Array, count: Array | None = None) -> Array:
    """XLA sorts one array of integers five times as fast, so the index rides in the low bits."""
    values, n = keys[0], len(keys[0])
    if len(keys) > 1:
        order = _packed(*keys[1:], count=count)
        return take(order, _packed(take(values, order), count=count))
    key = _as_integers(values)
    if key.dtype == jnp.int64:
        distance = (key - key.min()).astype(jnp.uint64).astype(jnp.float64)
        bits = lax.bitcast_convert_type(distance, jnp.int64)
        return _by_high_bits(bits, (n - 1).bit_length(), count)
    if _is_counted(n):
        return _by_counting(jnp.minimum(key, jnp.iinfo(key.dtype).max - 1), count, ties=True)
    if n > 2**16:
        return _plain(values)
    by_low = _by_high_bits((key << 16) ^ jnp.iinfo(jnp.int32).min, 16)
    return take(by_low, _by_high_bits(take(key, by_low), 16))


def _by_high_bits(key: Array, spare: int, count: Array | None = None) -> Array:
    low = (1 << spare) - 1
    packed = (key & ~low) | lax.iota(key.dtype, len(key))
    if _is_counted(len(key)):
        return _by_counting(packed, count)
    return (lax.sort(packed, is_stable=False) & low).astype(jnp.int32)


def _is_counted(n: int) -> bool:
    return layout.current().fused and n <= (_MOST_IN_KERNEL if layout.current().tuned else _FEW)


def _by_counting(key: Array, count: Array | None, ties: bool = False) -> Array:
    """The order of integers, with no call of XLA's sort, which would end the kernel."""
    n, width = len(key), _AT_ONCE if layout.current().tuned else 1
    others = lax.pad(key, key.dtype.type(jnp.iinfo(key.dtype).max), [(0, -n % width, 0)])
    index = lax.iota(jnp.int32, n)

    def counted(turn: Array, places: Array) -> Array:
        for place in (turn * width + k for k in range(width)):
            limit = key + (place < index).astype(key.dtype) if ties else key
            places += (take(others, place) < limit).astype(key.dtype)
        return places

    turns = ((n if count is None else count) + width - 1) // width
    return inverse(for_each(turns, counted, jnp.zeros_like(key)).astype(jnp.int32), count)

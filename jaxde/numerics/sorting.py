"""Sorting floats through integer keys.

XLA sorts one array of integers about five times as fast as it sorts values along with their
indices, so the index rides in the low bits of the key.
"""

import jax.numpy as jnp
from jax import Array, lax


def _take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sort_key(values: Array) -> Array:
    """Integers in the order of the floats, with NaN last and the two zeros equal."""
    kind = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    top = jnp.iinfo(kind).max
    bits = lax.bitcast_convert_type(values, kind)
    return jnp.where(jnp.isnan(values), top, jnp.where(bits < 0, -(bits & top), bits))


def argsort(values: Array) -> Array:
    """Stable order, lowest first, NaN last.

    Exact in float32. In float64 the index displaces the last few of the 53 bits of a value's
    distance from the lowest, so the first place is exact, and others may swap where they agree
    to about ten digits.
    """
    n, key = len(values), sort_key(values)
    if key.dtype == jnp.int64:
        distance = (key - key.min()).astype(jnp.uint64).astype(jnp.float64)
        return _by_high_bits(lax.bitcast_convert_type(distance, jnp.int64), (n - 1).bit_length())
    if n > 2**16:
        return jnp.argsort(key).astype(jnp.int32)
    by_low = _by_high_bits((key << 16) ^ jnp.iinfo(jnp.int32).min, 16)
    return _take(by_low, _by_high_bits(_take(key, by_low), 16))


def _by_high_bits(key: Array, spare: int) -> Array:
    low = (1 << spare) - 1
    packed = (key & ~low) | lax.iota(key.dtype, len(key))
    return (lax.sort(packed, is_stable=False) & low).astype(jnp.int32)

"""From the user's seed to each run's key."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.settings import Settings
from jaxde.core.types import Seed

_WORD = 0xFFFFFFFF
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def as_seed(seed: Seed) -> Any:
    """A typed JAX key, or the two words of a Threefry key, from an int or either of these."""
    if isinstance(seed, int | np.integer) and not isinstance(seed, bool):
        # Both words by hand: without x64, jax.random.key drops the upper half of a large seed.
        return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)
    dtype, shape = getattr(seed, "dtype", np.dtype(object)), getattr(seed, "shape", None)
    if jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return jax.random.key_data(seed) if str(dtype) == "key<fry>" else seed
    if jnp.issubdtype(dtype, jnp.integer) and shape == ():
        return jnp.stack([seed >> 16 >> 16, seed]).astype(jnp.uint32)
    if dtype == np.uint32 and shape == (2,):
        return seed
    raise TypeError(f"seed must be an int or one JAX key, not {seed!r}; for many, use runs=")


def run_keys(seed: Seed, runs: Array) -> Array:
    """Two words for each of these run numbers, inside JAX."""

    def words(key: Array, run: Array) -> Array:
        return jax.random.bits(jax.random.fold_in(key, run), (2,), jnp.uint32)

    if seed.shape:
        return jax.vmap(words, (None, 0))(jax.random.wrap_key_data(seed, impl="threefry2x32"), runs)
    # Under vmap, other generators would draw everything from the first key.
    return jax.vmap(jax.custom_batching.sequential_vmap(words), (None, 0))(seed, runs)


def run_keys_on_host(seed: Seed, runs: np.ndarray) -> np.ndarray:
    """``run_keys`` in NumPy, which saves compiling a program."""
    if not (seed.shape and Settings.current().threefry_partitionable):
        return np.asarray(_run_keys(seed, runs.astype(np.uint32)))
    numbers = int(runs[0]) if len(runs) == 1 else runs.astype(np.uint64)
    key = _threefry(np.asarray(seed).tolist(), numbers)
    return np.array([a ^ b for a, b in (_threefry(key, i) for i in (0, 1))], np.uint32).T.reshape(
        -1, 2
    )


_run_keys = jax.jit(run_keys)


def _threefry(key: Any, counter: Any) -> tuple[Any, Any]:
    """Salmon et al.'s Threefry-2x32-20 of the block (0, counter), on ints or uint64 arrays."""
    keys = *key, key[0] ^ key[1] ^ 0x1BD11BDA
    a, b = keys[0], (counter + keys[1]) & _WORD
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            a = (a + b) & _WORD
            b = (b << shift & _WORD | b >> 32 - shift) ^ a
        a, b = (a + keys[group % 3]) & _WORD, (b + keys[(group + 1) % 3] + group) & _WORD
    return a, b


def as_keys(bits: Array) -> Array:
    """The keys that a noisy objective gets, each from two words."""
    return jax.random.wrap_key_data(bits, impl="threefry2x32")

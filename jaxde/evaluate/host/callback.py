"""Calling Python from inside JAX, with nothing rounded on the way."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _as_words(array: Array) -> Array:
    if array.dtype == jnp.complex128:
        array = jnp.stack([array.real, array.imag], axis=-1)
    wide = array.dtype.itemsize == 8 and array.dtype != jnp.complex64
    return lax.bitcast_convert_type(array, jnp.uint32) if wide else array


def call_back(fun: Callable[..., Any], like: object, *args: Any) -> Any:
    """``fun(*args)`` on NumPy's arrays. It returns floats in the form of the pytree ``like``.

    A callback runs in a thread that may not have x64 on, where JAX would round float64. So all
    that is so wide travels as 32-bit words.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]

    def on_words(*words: Array) -> Any:
        pairs = zip(map(np.array, words), kinds, strict=True)
        found = fun(
            *structure.unflatten([a.view(dtype).reshape(shape) for a, (shape, dtype) in pairs])
        )
        return jax.tree.map(lambda a: np.array(a, order="C")[..., None].view(np.uint32), found)

    def in_words(kind: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*kind.shape, kind.dtype.itemsize // 4), jnp.uint32)

    def from_words(words: Array, kind: Any) -> Array:
        return lax.bitcast_convert_type(words, kind.dtype).reshape(kind.shape)

    found = jax.pure_callback(
        on_words, jax.tree.map(in_words, like), *map(_as_words, leaves), vmap_method="sequential"
    )
    return jax.tree.map(from_words, found, like)

"""Random numbers from a keyed hash of a counter.

On a CPU, Threefry costs more than the rest of a generation. This hash fuses with whatever reads
it. Each run's key still comes from ``jax.random``.
"""

import contextlib
import functools
import hashlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxde.backend import layout
from jaxde.numerics.control import barrier, has_cheap_branches
from jaxde.numerics.elementary import sin_pi_near_0
from jaxde.numerics.sorting import search_method

Shape = int | tuple[int, ...]
DRAW = "jaxde_draw"


def _hash(counter: Array, salt: ArrayLike) -> Array:
    # The multipliers are those of Chris Wellons's lowbias32. The high bits are the best mixed.
    x = lax.mul(_fold(counter, 16), np.uint32(0x7FEB352D))
    return lax.mul(_fold(lax.bitwise_xor(x, salt), 15), np.uint32(0x846CA68B))


def _fold(x: Array, shift: int) -> Array:
    return lax.bitwise_xor(x, lax.shift_right_logical(x, np.uint32(shift)))


def next_key(key: Array, step: Array) -> Array:
    """The key after this step. Feistel rounds are one-to-one, so two runs never merge."""
    left, right = key[0], key[1]
    for _ in range(3):
        left, right = right, left ^ _fold(_hash(right, step.astype(jnp.uint32)), 16)
    return jnp.stack([left, right])


class Stream:
    """The random numbers of one step: each call in the traced code gives a fresh array.

    An entry depends on its position alone, so a batch with fewer rows draws the same first rows.
    In a loop of JAX's or in ``vmap`` each turn would get the same numbers, which is refused.

    Args:
        key: two 32-bit words. The engine makes ``ctx.rng``; make your own only to test an operator.
        dtype: the float type of the deviates.
        label: streams with other labels give other numbers.

    >>> jaxde.operators.Stream(jnp.uint32([1, 2]), float).uniform((2, 3)).shape
    (2, 3)
    """

    def __init__(self, key: Array, dtype: DTypeLike, label: str = "") -> None:
        self.dtype = np.dtype(dtype)
        self._words = key[0], key[1]
        self._label = label
        self._draws = 0
        self._scope: Callable[[], Any] = contextlib.nullcontext

    def _marked(self) -> "Stream":
        """The same stream, whose draws a traced program shows under the name ``DRAW``."""
        self._scope = functools.partial(jax.named_scope, DRAW)
        return self

    def bits(self, shape: Shape = ()) -> Array:
        """Uniform 32-bit words, to be read from the top."""
        return self._words_of(shape, 32)

    def _words_of(self, shape: Shape, width: int) -> Array:
        shape = (shape,) if isinstance(shape, int) else shape
        self._draws += 1
        digest = hashlib.sha256(f"{self._label}/{self._draws}".encode()).digest()
        offset, salt = np.frombuffer(digest[:8], "<u4")
        counter = lax.iota(jnp.uint32, math.prod(shape))
        with self._scope():
            first = self._words[0] + offset
        words = _hash(lax.add(counter, first), self._words[1] ^ salt)
        if width < 32:
            words = lax.shift_right_logical(words, np.uint32(32 - width))
        # Fused into a loop over short rows of float64, the hash would fill half of each vector.
        apart = len(shape) > 1 and layout.current().tuned
        return (barrier(words) if apart else words).reshape(shape)

    def _top(self, shape: Shape, width: int) -> Array:
        return self._words_of(shape, width).astype(jnp.int32)

    def _unit(self, shape: Shape, dtype: DTypeLike) -> Array:
        width = 31 if dtype == np.float64 else 23
        return (self._top(shape, width).astype(dtype) + 0.5) * 2.0**-width

    def uniform(
        self, shape: Shape = (), low: Array | float = 0.0, high: Array | float = 1.0
    ) -> Array:
        """Uniform between ``low`` and ``high``; by default strictly between 0 and 1."""
        return low + (high - low) * self._unit(shape, self.dtype)

    def bernoulli(self, shape: Shape, chance: ArrayLike) -> Array:
        """True with the given chance."""
        threshold = jnp.asarray(chance * 2.0**24).astype(jnp.int32)
        return self._top(shape, 24) < barrier(threshold)

    def integers(self, shape: Shape, size: ArrayLike) -> Array:
        """Uniform in ``range(size)``."""
        # The upper half of a product. `lax.mulhi` does not compile for several devices.
        bits, size = self.bits(shape), jnp.uint32(size)
        if self.dtype == np.float64:  # so 64-bit integers are there too
            # Fused with those, the hash would fill half of each vector.
            bits = barrier(bits) if layout.current().tuned else bits
            return (bits.astype(jnp.uint64) * size.astype(jnp.uint64) >> 32).astype(jnp.int32)
        (a, b), (c, d) = (bits >> 16, bits & 0xFFFF), (size >> 16, size & 0xFFFF)
        middle = a * d + (b * d >> 16)
        return (a * c + (middle >> 16) + (b * c + (middle & 0xFFFF) >> 16)).astype(jnp.int32)

    def _single(self, shape: Shape, transform: Callable[[Array], Array]) -> Array:
        """Single precision is ample for a random deviate, and several times faster."""
        # The processor overlaps short loops, where it would wait for each turn of one long one.
        apart = barrier if shape != () and has_cheap_branches() else lambda a: a
        return apart(transform(apart(self._unit(shape, jnp.float32)))).astype(self.dtype)

    def normal(self, shape: Shape = ()) -> Array:
        """Standard normal."""
        return self._single(shape, lambda unit: math.sqrt(2) * lax.erf_inv(2 * unit - 1))

    def exponential(self, shape: Shape = ()) -> Array:
        """Standard exponential."""
        return self._single(shape, lambda unit: -jnp.log(unit))

    def cauchy(self, shape: Shape = (), above: ArrayLike = -math.inf) -> Array:
        """Standard Cauchy, given that it exceeds ``above``."""
        least = jnp.arctan(jnp.asarray(above, jnp.float32)) / math.pi

        def tangent(unit: Array) -> Array:
            angle = least + (0.5 - least) * unit  # in half turns
            # Rounding must not carry the angle past the pole.
            return sin_pi_near_0(angle) / sin_pi_near_0(jnp.maximum(0.5 - jnp.abs(angle), 2**-25))

        return self._single(shape, tangent)

    def categorical(self, n: int, weights: Array) -> Array:
        """``n`` indices of ``weights``, each drawn in proportion to its weight."""
        edges = jnp.cumsum(weights)
        method = search_method(len(edges))
        index = jnp.searchsorted(edges[:-1], self.uniform(n) * edges[-1], "right", method=method)
        return barrier(index)

"""Products and sums of small arrays.

On a GPU, sums that do not wait for each other share a launch. XLA's choices there are fickle, so
run ``bench.accelerator launches`` after a change.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxde.backend import layout
from jaxde.backend.tracing import scan
from jaxde.numerics.control import barrier

_SMALL_PRODUCT = 70_000  # multiplications, for which a library call would cost more than they do
_AT_ONCE = 8  # terms of a product in one pass
_FEW_ROWS = 2
_FOLDS = 12


def product(a: Array, b: Array) -> Array:
    """``a @ b`` in full precision."""
    now = layout.current()
    if now.lock_step and len(a) <= _FEW_ROWS:  # a library call would not fuse
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    if not now.fused or len(a) * b.size > _SMALL_PRODUCT:
        return jnp.matmul(a, b, precision="highest")

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        for column, row in zip(*(lax.split(part, [1] * few) for part in pair), strict=True):
            total = lax.add(total, lax.mul(column.reshape(-1, 1), row))
        return total, None

    few = max(k for k in range(1, 1 + _AT_ONCE) if len(b) % k == 0) if now.tuned else 1
    wide = jnp.pad(b, ((0, 0), (0, -b.shape[1] % 8 * now.tuned)))  # whole vectors
    pairs = a.T.reshape(-1, few, len(a)), wide.reshape(-1, few, wide.shape[1])
    return scan(add, jnp.zeros((len(a), wide.shape[1]), a.dtype), pairs)[0][:, : b.shape[1]]


def cholesky(matrix: Array) -> Array:
    """The upper factor, with a NaN if there is none. It stays within its kernel."""
    if not layout.current().fused:
        return jnp.linalg.cholesky(matrix).T
    index = lax.iota(jnp.int32, len(matrix))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(rest, k, keepdims=False)
        row = barrier(jnp.where(index >= k, row / jnp.sqrt(row[k]), 0))
        return rest - row[:, None] * row[None], row

    return scan(eliminate, matrix, index)[1]


def counts(flags: Array, dtype: DTypeLike) -> Array:
    """Tests on floats of this type, as integers of their width. A sum of those vectorises.

    So would one of floats, but a long one changes the options that its program is compiled with.
    """
    return flags.astype(f"int{8 * np.dtype(dtype).itemsize}")


def any_outside(x: Array, lower: Array, upper: Array) -> Array:
    """Whether some entry of a matrix is NaN, or beyond the limits of its column."""
    (n, dim), parts = x.shape, [x]
    if layout.current().tuned:
        # Blocks of rows are laid over each other first, since summing costs more than testing.
        # They are flat, so that no row leaves a remainder to scalar code.
        height = -(-n // _FOLDS)
        starts = sorted({min(start, n - height) for start in range(0, n, height)})
        parts = [x.ravel()[start * dim : (start + height) * dim] for start in starts]
        lower, upper = barrier(tuple(jnp.tile(limit, height) for limit in (lower, upper)))
    sound = functools.reduce(lax.bitwise_and, [(a >= lower) & (a <= upper) for a in parts])
    return barrier(counts(~sound, x.dtype)).reshape(-1, dim).sum(promote_integers=False) > 0


def ratio(top: Array, bottom: Array, otherwise: ArrayLike = 0) -> Array:
    """``top / bottom``, or ``otherwise`` where the bottom is not positive."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def weighted_mean(values: Array, weights: Array, otherwise: ArrayLike = 0) -> Array:
    """The weighted arithmetic mean.

    Args:
        values: such as each trial's CR.
        weights: one for each value.
        otherwise: the result if nothing has weight.

    >>> float(jaxde.operators.weighted_mean(jnp.array([1.0, 5.0]), jnp.array([3.0, 1.0])))
    2.0
    """
    return ratio(jnp.sum(weights * values), jnp.sum(weights), otherwise)


def mean_square(
    values: Array, counted: Array, centre: Array, near: Array, otherwise: ArrayLike
) -> Array:
    """The counted values' mean squared distance from ``centre``, which lies close to ``near``."""
    weights = counted.astype(values.dtype)
    if not layout.current().lock_step:
        return weighted_mean((values - centre) ** 2, weights, otherwise)
    # These sums need not wait for those that give the centre, which saves two launches.
    shift = centre - near
    count, first, second = (jnp.sum(weights * (values - near) ** power) for power in range(3))
    return ratio(jnp.maximum(second - shift * (2 * first - shift * count), 0), count, otherwise)


def scaled(gains: Array) -> Array:
    """Weights in proportion to the gains, whose sums neither overflow nor underflow."""
    return ratio(gains, jnp.minimum(gains.max(), jnp.finfo(gains.dtype).max / 8))

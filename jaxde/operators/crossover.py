"""Binomial and exponential crossover."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxde.numerics.control import barrier
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import blend, rows
from jaxde.operators.mutation import column


def binomial_mask(rng: Stream, shape: tuple[int, ...], CR: Array | float) -> Array:
    """Each coordinate with chance CR, and one uniform coordinate for certain."""
    n, dim = shape
    forced = column(rng.integers(n, dim))
    return rng.bernoulli(shape, jnp.reshape(CR, (-1, 1))) | (barrier(rows(dim))[None] == forced)


def exponential_mask(rng: Stream, shape: tuple[int, ...], CR: Array | float) -> Array:
    """L consecutive coordinates, wrapping round, where L >= 1 and P(L > k) = CR^k."""
    n, dim = shape
    extra = rng.exponential(n) / jnp.abs(jnp.log(jnp.asarray(CR, jnp.float32)))
    last = column(jnp.minimum(extra, dim).astype(jnp.int32))
    offset = rows(dim)[None] - column(rng.integers(n, dim))
    return jnp.where(offset < 0, offset + dim, offset) <= last


def share_of(mask: Array, dtype: DTypeLike) -> Array:
    """The share of its coordinates that each row takes."""
    return mask.sum(axis=1, dtype=jnp.int32).astype(dtype) / mask.shape[1]


def binomial(rng: Stream, parents: Array, mutants: Array, CR: Array | float) -> Array:
    """Binomial crossover. ``CR`` is a number, or one per member.

    Args:
        rng: an algorithm's ``ctx.rng``.
        parents: one point a row.
        mutants: as many.
        CR: the chance, from 0 to 1, that a coordinate comes from the mutant. One always does.

    >>> rng = jaxde.operators.Stream(jnp.uint32([1, 2]), float)
    >>> jaxde.operators.binomial(rng, jnp.zeros((2, 5)), jnp.ones((2, 5)), 0).sum(axis=1).tolist()
    [1.0, 1.0]
    """
    return blend(binomial_mask(rng, parents.shape, CR), mutants, parents)


def exponential(rng: Stream, parents: Array, mutants: Array, CR: Array | float) -> Array:
    """Exponential crossover. ``CR`` is a number, or one per member.

    Args:
        rng: an algorithm's ``ctx.rng``.
        parents: one point a row.
        mutants: as many.
        CR: the chance, from 0 to 1, that the run of the mutant's coordinates grows by one more.

    >>> rng = jaxde.operators.Stream(jnp.uint32([1, 2]), float)
    >>> jaxde.operators.exponential(rng, jnp.zeros((2, 5)), jnp.ones((2, 5)), 0).sum(1).tolist()
    [1.0, 1.0]
    """
    return jnp.where(exponential_mask(rng, parents.shape, CR), mutants, parents)


CROSSOVERS = {"bin": binomial, "exp": exponential}


def exponential_rate(share: float, dim: int) -> float:
    """The CR at which exponential crossover takes ``share`` of the coordinates on average."""
    from scipy.optimize import brentq  # slow to import, and rarely needed

    if dim == 1:
        return 0.5
    return float(brentq(lambda rate: np.sum(rate ** np.arange(dim)) - dim * share, 0, 1))


def principal_axes(x: Array, members: Array) -> Array:
    """The eigenvectors, as columns, of the covariance of the rows that ``members`` marks."""
    inside = members[:, None]
    offsets = jnp.where(inside, x - jnp.mean(x, axis=0, where=inside), 0)
    offsets /= jnp.maximum(jnp.abs(offsets).max(), jnp.finfo(x.dtype).tiny)
    covariance = jnp.matmul(offsets.T, offsets, precision="highest")
    # With few members it is singular. A slight tilt keeps rounding from choosing the axes.
    tilt = jnp.finfo(x.dtype).eps ** 0.5 * jnp.linspace(1, 2, x.shape[1], dtype=x.dtype)
    return jnp.linalg.eigh(covariance + jnp.diag(tilt * jnp.diag(covariance)))[1]


def rotated(mask: Array, parents: Array, mutants: Array, axes: Array) -> Array:
    """Crossover along the columns of ``axes`` instead of the coordinates."""
    step = jnp.where(mask, jnp.matmul(mutants - parents, axes, precision="highest"), 0)
    return parents + jnp.matmul(step, axes.T, precision="highest")

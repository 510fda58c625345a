"""An evolution strategy that learns the shape of the landscape.

This is Beyer and Sendhoff's matrix adaptation ES (IEEE TEVC 21(5), 2017), with the negative
weights and learning rates of Hansen's CMA-ES tutorial. It adapts a root of the covariance
directly, so it needs no eigendecomposition.
"""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.protocol import Batch, Context
from jaxde.core.space import Space
from jaxde.core.struct import select, take
from jaxde.numerics.abreast import barrier

_MARGIN = 0.05  # the share of the box, at each bound, in which the map into it is curved


class _Rates(NamedTuple):
    weights: np.ndarray  # by rank
    mass: float
    path: float
    damping: float
    rank_one: float
    rank_mu: float


def _rates(n: int, dim: int) -> _Rates:
    raw = math.log((n + 1) / 2) - np.log(np.arange(1, n + 1))
    good, bad = np.maximum(raw, 0), np.maximum(-raw, 0)
    mass, bad_mass = (float(w.sum() ** 2 / (w @ w)) for w in (good, bad))
    rank_one = 2 / ((dim + 1.3) ** 2 + mass)
    rank_mu = min(1 - rank_one, 2 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass))
    limits = (
        1 + rank_one / rank_mu,
        1 + 2 * bad_mass / (mass + 2),
        (1 - rank_one - rank_mu) / (dim * rank_mu),
    )
    path = (mass + 2) / (dim + mass + 5)
    damping = 1 + path + 2 * max(0, math.sqrt((mass - 1) / (dim + 1)) - 1)
    return _Rates(
        good / good.sum() - min(limits) * bad / bad.sum(), mass, path, damping, rank_one, rank_mu
    )


def _product(a: Array, b: Array) -> Array:
    if a.size * b.shape[1] > 2**13:
        return jnp.matmul(a, b, precision="highest")
    a, b = barrier((a, b))  # so small that a library call would cost more
    return barrier(jnp.sum(a[:, :, None] * b[None], axis=1))


def _margin(space: Space) -> Array:
    return jnp.maximum(_MARGIN * space.width, jnp.finfo(space.dtype).tiny)


def into_box(y: Array, space: Space) -> Array:
    """Fold all space smoothly into the box, so that an optimum on a bound is an ordinary one."""
    margin = _margin(space)
    low, high = space.lower - margin, space.upper + margin
    period = 2 * (high - low)
    turns = jnp.round((y - low) / period)
    y = jnp.where((y < low) | (y > high), y - jnp.where(jnp.isfinite(period), turns * period, 0), y)
    y = jnp.where(y < low, 2 * low - y, jnp.where(y > high, 2 * high - y, y))
    x = jnp.where(y - low < 2 * margin, space.lower + (y - low) * ((y - low) / (4 * margin)), y)
    return jnp.where(
        high - y < 2 * margin, space.upper - (high - y) * ((high - y) / (4 * margin)), x
    )


def _out_of_box(x: Array, space: Space) -> Array:
    margin, above, below = _margin(space), x - space.lower, space.upper - x
    y = jnp.where(above < margin, space.lower + margin * (2 * jnp.sqrt(above / margin) - 1), x)
    return jnp.where(below < margin, space.upper - margin * (2 * jnp.sqrt(below / margin) - 1), y)


class Strategy(NamedTuple):
    """Samples are ``mean + sigma * scale * (z @ shape)``, for standard normal z."""

    mean: Array
    scale: Array
    sigma: Array
    shape: Array
    path: Array
    record: Fitness  # the best of this search
    age: Array
    idle: Array  # generations since the record was last broken
    flat: Array  # generations in a row whose values differed too little to matter
    done: Array

    @classmethod
    def start(cls, x: Array, scale: Array, like: Fitness, space: Space) -> Self:
        """Begin at ``x``, with ``scale`` as each variable's standard deviation."""
        mean = _out_of_box(x, space)
        scale = _out_of_box(jnp.minimum(x + scale, space.upper), space) - _out_of_box(
            jnp.maximum(x - scale, space.lower), space
        )
        one, zero = jnp.ones((), x.dtype), jnp.int32(0)
        identity = jnp.eye(len(x), dtype=x.dtype)
        return cls(
            mean,
            scale / 2,
            one,
            identity,
            0 * one * scale,
            like.only(False),
            zero,
            zero,
            zero,
            zero > 0,
        )

    def ask(self, n: int, ctx: Context) -> Batch:
        """``n`` samples, with their deviates as notes."""
        z = barrier(ctx.rng.normal((n, len(self.mean))))
        steps = _product(z, self.shape)
        return Batch(
            into_box(self.mean + self.sigma * self.scale * steps, ctx.space), notes=(z, steps)
        )

    def tell(self, fitness: Fitness, notes: Any, haste: Any, ctx: Context) -> Self:
        """Move towards the better samples, stretch along them, and shrink along the worse.

        The search gives up once its values differ by less than ``haste`` times its lag behind
        the best point known.
        """
        order = fitness.order()
        z, steps = take(notes, order)
        (n, dim), dtype = z.shape, z.dtype
        rates = _rates(n, dim)
        pull = np.maximum(rates.weights, 0).astype(dtype)[:, None]
        drift = math.sqrt(rates.path * (2 - rates.path) * rates.mass) * jnp.sum(pull * z, axis=0)
        path = (1 - rates.path) * self.path + drift
        weights = rates.weights.astype(dtype) * jnp.where(
            rates.weights < 0, dim / jnp.sum(z**2, axis=1), 1
        )
        keep = 1 - (rates.rank_one + rates.rank_mu * float(rates.weights.sum())) / 2
        shape = keep * self.shape + rates.rank_mu / 2 * _product(z.T, weights[:, None] * steps)
        shape += rates.rank_one / 2 * path[:, None] * _product(path[None], self.shape)
        expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        growth = rates.path / rates.damping * (jnp.sqrt(jnp.sum(path**2)) / expected - 1)
        # The shape keeps a unit size, and sigma takes the rest: neither can then overflow.
        size = jnp.sqrt(jnp.mean(shape**2) * dim)
        moved = self._replace(
            mean=self.mean + self.sigma * self.scale * jnp.sum(pull * steps, axis=0),
            sigma=self.sigma * size * jnp.exp(jnp.minimum(growth, 1)),
            shape=shape / size,
            path=path,
            age=self.age + 1,
        )
        return moved._judged(fitness[order[0]], fitness[order[n // 2]], n, haste, ctx)

    def _judged(self, top: Fitness, middle: Fitness, n: int, haste: Any, ctx: Context) -> Self:
        """End a search that has converged, stalled, or settled well above the best point known."""
        dim, eps = len(self.mean), jnp.finfo(self.mean.dtype).eps
        better = top < self.record
        spread, behind = top.gain(middle) + middle.gain(top), top.gain(ctx.best.fitness)
        level = jnp.where(top.feasible, jnp.abs(top.value), 0)
        small = ~(spread > jnp.maximum(4 * eps * level, haste * behind)) & (
            top.feasible == middle.feasible
        )
        idle, flat = jnp.where(better, 0, self.idle + 1), jnp.where(small, self.flat + 1, 0)
        reach = self.sigma * self.scale
        tiny = jnp.all(reach <= eps * jnp.maximum(jnp.abs(self.mean), eps * ctx.space.width))
        lost = ~jnp.all(reach <= 1e6 * jnp.maximum(ctx.space.width, jnp.abs(self.mean)))
        old = self.age >= 100 + 50 * (dim + 3) ** 2 / n**0.5
        done = tiny | lost | old | (flat >= 4 + 4 * dim // n) | (idle >= 70 + 50 * dim // n)
        return self._replace(
            record=select(better, top, self.record), idle=idle, flat=flat, done=done
        )

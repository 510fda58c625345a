"""A natural evolution strategy whose time and memory are linear in the variables.

This is Nomura and Ono's CR-FM-NES (CEC 2022). Its covariance is σ² diag(d) (I + vv') diag(d). The
update sums over the samples first, so that the deviates are its only large array.
"""

import functools
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.algorithms.strategies.box import into_box, out_of_box
from jaxde.algorithms.strategies.sampling import by_rank, deviates, mirrored, normal_length, paired
from jaxde.core.fitness import Fitness
from jaxde.core.protocol import Batch, Context
from jaxde.core.space import Space
from jaxde.numerics.control import barrier
from jaxde.numerics.rows import select
from jaxde.numerics.sums import product

_MOST_CHANGE = 0.1  # of an entry of d in one step. Without a limit, a cigar ends in NaN
_WIDENING = 1.2  # of σ, where all samples have one value


class _Rates(NamedTuple):
    utility: np.ndarray  # by rank
    mass: float  # the effective number of parents
    path: float
    trail: float
    rank_one: float
    shape: float
    distance: float  # how much more a long step counts while the mean travels
    stalling: float  # that of σ, as it stagnates
    converging: float  # and as it converges


@functools.cache
def _rates(n: int, dim: int) -> _Rates:
    utility = np.maximum(0, math.log(n / 2 + 1) - np.log(np.arange(1, n + 1)))
    mass = float(utility.sum() ** 2 / (utility @ utility))
    low, high = 0.0, 10.0
    for _ in range(60):
        a = (low + high) / 2
        low, high = (a, high) if (1 + a * a) * math.exp(a * a / 2) < 0.24 * (dim + 10) else (low, a)
    return _Rates(
        utility,
        mass,
        path=(mass + 2) / (dim + mass + 5),
        trail=(4 + mass / dim) / (dim + 4 + 2 * mass / dim),
        rank_one=max(0, dim - 5) / (3 * ((dim + 1.3) ** 2 + mass)),
        shape=math.tanh((min(0.02 * n, 3 * math.log(dim)) + 5) / (0.23 * dim + 25)),
        distance=a * min(1, math.sqrt(n / dim)),
        stalling=math.tanh((0.024 * n + 0.7 * dim + 20) / (dim + 12)),
        converging=2 * math.tanh((0.025 * n + 0.75 * dim + 10) / (dim + 4)),
    )


def _followed(path: Array, rate: float, mass: float, step: Array) -> Array:
    return (1 - rate) * path + math.sqrt(rate * (2 - rate) * mass) * step


class Natural(NamedTuple):
    """Samples are ``mean ± sigma * scale * d * y``, where y is normal with covariance I + vv'."""

    mean: Array
    scale: Array
    sigma: Array
    d: Array
    v: Array
    path: Array  # of the deviates, which tells whether the mean travels
    trail: Array  # of the steps
    going: Array

    @classmethod
    def start(cls, x: Array, scale: Array, ctx: Context) -> Self:
        """Begin at ``x``, with ``scale`` as each variable's standard deviation."""
        ones, zeros = jnp.ones_like(x), jnp.zeros_like(x)
        v = ctx.rng.normal(len(x)) / math.sqrt(len(x))
        return cls(out_of_box(x, ctx.space), scale, ones[0], ones, v, zeros, zeros, jnp.array(True))

    def centre(self, space: Space) -> Array:
        """The mean, as a point of the box."""
        return into_box(self.mean[None], space)[0]

    def _axis(self) -> tuple[Array, Array, Array]:
        """|v|², the unit vector along v, and by how much deviates are stretched along it."""
        size = jnp.sum(self.v**2)
        return barrier((size, self.v * lax.rsqrt(size), jnp.sqrt(1 + size) - 1))

    def ask(self, n: int, ctx: Context, bounded: bool = True) -> Batch:
        """``n`` samples. The notes are their deviates, and the parts of those along v."""
        z, (_, u, stretch) = deviates(ctx.rng, n, len(self.mean)), self._axis()
        along, reach = barrier((jnp.sum(z * u, axis=1), self.sigma * self.scale * self.d))
        x = mirrored(self.mean, reach * (z + (stretch * along)[:, None] * u), n)
        return Batch(into_box(x, ctx.space) if bounded else x, notes=(z, along))

    def tell(self, fitness: Fitness, notes: tuple[Array, Array], ctx: Context) -> Self:
        """Follow the natural gradient of the ranks."""
        (z, along), n, dim = notes, len(fitness.value), len(self.mean)
        rates, utility = _rates(n, dim), by_rank(fitness, _rates(n, dim).utility)
        excess = barrier(jnp.sum(z**2 - 1, axis=1))  # |z|² - D, which float32 holds better
        lengths = jnp.tile(jnp.sqrt(excess + dim), 2)[:n]
        far = utility * jnp.exp(
            rates.distance * (lengths - lengths.max(where=utility > 0, initial=0))
        )
        plain, far = (a / a.sum() - 1 / n for a in (utility, jnp.where(utility > 0, far, 0)))

        pulls = product(barrier(jnp.stack([paired(plain)[0], paired(far)[0]])), z)
        path = barrier(_followed(self.path, rates.path, rates.mass, pulls[0]))
        expected = normal_length(dim)
        speed = jnp.sqrt(jnp.sum(path**2)) / expected
        rate = jnp.where(speed >= 1, 1, jnp.where(speed >= 0.1, rates.stalling, rates.converging))
        difference, weights = barrier(paired(jnp.where(speed >= 1, far, plain)))

        _, u, stretch = self._axis()
        pull = jnp.where(speed >= 1, pulls[1], pulls[0])
        step = self.d * (pull + stretch * jnp.sum(difference * along) * u)
        trail = barrier(_followed(self.trail, rates.trail, rates.mass, step))
        d, v = self._reshaped(z, along, rates.shape * weights, trail / self.d, rates.rank_one)
        sigma = self.sigma * jnp.exp(rate * jnp.sum(weights * excess) / (2 * dim))
        sigma *= jnp.where(utility.min() == utility.max(), _WIDENING, 1)
        mean = self.mean + self.sigma * self.scale * step

        eps, extent, reach = jnp.finfo(z.dtype).eps, jnp.abs(mean), sigma * self.scale * d
        tiny = jnp.all(reach <= eps * jnp.maximum(extent, eps * ctx.space.width))
        sound = jnp.all(reach <= 1e6 * jnp.maximum(ctx.space.width, extent))
        return type(self)(mean, self.scale, sigma, d, v, path, trail, sound & ~tiny)

    def _reshaped(
        self, z: Array, along: Array, weights: Array, extra: Array, rank_one: float
    ) -> tuple[Array, Array]:
        """The new d and v, from the pairs with these weights, and one more row."""
        size, u, stretch = self._axis()
        q, gamma = u**2, 1 + size
        # The weighted sums of y², of (y·u) y and of (y·u)², where y = z + stretch (z·u) u.
        cross, square = product((weights * along)[None], z)[0], jnp.sum(weights * along**2)
        last = jnp.sum(extra * u)
        Q = product(weights[None], z**2)[0] + stretch * u * (2 * cross + stretch * square * u)
        Q += rank_one * extra**2
        R = jnp.sqrt(gamma) * (cross + stretch * square * u) + rank_one * last * extra
        A = gamma * square + rank_one * last**2

        alpha = jnp.sqrt(size**2 + (2 * gamma - jnp.sqrt(gamma)) / q.max()) / (2 + size)
        alpha = jnp.minimum(1, alpha)
        b = 2 * alpha**2 - (1 - alpha**2) * size**2 / gamma
        h = 2 - (b + 2 * alpha**2) * q
        r, t = barrier((q / h, R - (A + gamma * rank_one) * u / 2))
        k = Q - size / gamma * u * R - rank_one
        k = barrier(k - alpha / gamma * ((2 + size) * u * t - size * jnp.sum(u * t) * q))
        k = barrier(k / h - r * b * jnp.sum(r * k) / (1 + b * jnp.sum(q * r)))
        t = barrier(t - alpha * ((2 + size) * u * k - jnp.sum(q * k) * u))

        share = jnp.minimum(_MOST_CHANGE / jnp.abs(k).max(), size / (2 * jnp.sqrt(jnp.sum(t**2))))
        share = jnp.minimum(1, share)
        d, v = barrier((self.d * (1 + share * k), self.v + share * t * lax.rsqrt(size)))
        volume = jnp.mean(jnp.log(d)) + jnp.log1p(jnp.sum(v**2)) / (2 * len(d))
        # With one or two variables, the Fisher matrix can be singular.
        return select(jnp.isfinite(volume), (d * jnp.exp(-volume), v), (self.d, self.v))

"""An evolution strategy that learns the shape of the landscape.

This is Beyer and Sendhoff's matrix adaptation ES (IEEE TEVC 21(5), 2017), with the negative
weights and learning rates of Hansen's CMA-ES tutorial. It needs no eigendecomposition.

A generation may span several batches. Each is ranked by itself and their pulls are averaged, so
that a population of any size takes the same shapes.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.strategies.box import into_box, out_of_box
from jaxde.algorithms.strategies.sampling import normal_length, rank_weights
from jaxde.core.fitness import Fitness, Population
from jaxde.core.protocol import Batch, Context
from jaxde.core.space import Space
from jaxde.core.types import Notes
from jaxde.numerics.control import barrier
from jaxde.numerics.rows import select, take
from jaxde.numerics.sorting import ranked, ranks_from
from jaxde.numerics.sums import product

_LARGE_AGE = 40  # generations a variable. After that a large one is only crawling along a valley
_CHOSEN = 0.1  # of its first step size, below which a large run has chosen its basin


class _Rates(NamedTuple):
    mass: Array  # the effective number of parents
    path: Array
    damping: Array
    rank_one: Array
    rank_mu: Array
    negative: Array  # the sum of the worse half's weights


def _rates(n: int, batches: Array, dim: int) -> _Rates:
    mass, bad_mass = (batches / float(w @ w) for w in rank_weights(n))
    rank_one = 2 / ((dim + 1.3) ** 2 + mass)
    rank_mu = jnp.minimum(1 - rank_one, 2.0 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass))
    negative = 1 + jnp.minimum(rank_one / rank_mu, 2 * bad_mass / (mass + 2))
    negative = jnp.minimum(negative, (1 - rank_one - rank_mu) / (dim * rank_mu))
    path = (mass + 2) / (dim + mass + 5)
    damping = 1 + path + 2 * jnp.maximum(0, jnp.sqrt((mass - 1) / (dim + 1)) - 1)
    return _Rates(mass, path, damping, rank_one, rank_mu, negative)


class Strategy(NamedTuple):
    """Samples are ``mean + sigma * scale * (z @ shape)``, for standard normal z."""

    mean: Array
    scale: Array
    sigma: Array
    shape: Array
    path: Array
    batches: Array  # in a generation
    told: Array  # of these, so far
    drift: Array  # their weighted deviates
    stretch: Array  # and outer products
    record: Fitness  # the best of this search
    age: Array
    idle: Array  # generations since the record was last broken
    flat: Array  # generations in a row whose values differed too little to matter
    going: Array

    @classmethod
    def start(
        cls, x: Array, scale: Array, batches: Array | float, like: Fitness, space: Space
    ) -> Self:
        """Begin at ``x``, with ``scale`` as each variable's standard deviation."""
        one, zero, zeros = jnp.ones((), x.dtype), jnp.zeros((), x.dtype), jnp.zeros_like(x)
        identity = jnp.eye(len(x), dtype=x.dtype)
        generation = one * batches, zero, zeros, jnp.zeros_like(identity)
        judged: Any = like.only(False), zero, zero, zero, jnp.array(True)
        return cls(out_of_box(x, space), scale, one, identity, zeros, *generation, *judged)

    @classmethod
    def blank(cls, like: Population) -> Self:
        """One that has not begun."""
        zeros, zero = jnp.zeros_like(like.x), jnp.zeros((), like.x.dtype)
        square = jnp.zeros(2 * zeros.shape, zeros.dtype)
        judged = like.fitness.only(False), zero, zero, zero, jnp.array(False)
        return cls(zeros, zeros, zero, square, zeros, zero + 1, zero, zeros, square, *judged)

    def centre(self, space: Space) -> Array:
        """The mean, as a point of the box."""
        return into_box(self.mean[None], space)[0]

    def ask(self, n: int, ctx: Context) -> Batch:
        """``n`` samples, with their deviates as notes."""
        z = barrier(ctx.rng.normal(n * len(self.mean))).reshape(n, -1)
        steps = product(z, self.shape)
        x = into_box(self.mean[None] + (self.sigma * self.scale)[None] * steps, ctx.space)
        return Batch(x, notes=(z, steps))

    def tell(self, fitness: Fitness, notes: Notes, haste: Array | float, ctx: Context) -> Self:
        """Move towards the better samples, stretch along them, and shrink along the worse.

        The search gives up once its values differ by less than ``haste`` times its lag behind
        the best point known.
        """
        order, (z, steps) = fitness.order(), notes
        (n, dim), ranks = z.shape, barrier(ranks_from(order, *fitness._keys))
        good, bad = take([w.astype(z.dtype) for w in rank_weights(n)], ranks)
        rates = barrier(_rates(n, self.batches, dim))
        weights = barrier(good - rates.negative * bad * dim / jnp.sum(z**2, axis=1))
        pulls = jnp.concatenate([weights[:, None] * steps, jnp.asarray(good)[:, None]], axis=1)
        pulls = product(z.T, pulls) / self.batches
        stretch, drift = self.stretch + pulls[:, :dim], barrier(self.drift + pulls[:, dim])
        top, middle = (ranked(fitness, place, order, ranks) for place in (0, n // 2))
        better = top < self.record
        gathered = self._replace(
            told=self.told + 1,
            drift=drift,
            stretch=stretch,
            record=select(better, top, self.record),
            idle=jnp.where(better, 0, self.idle),
        )
        moved = gathered._moved(rates)._judged(top, middle, n * self.batches, haste, ctx)
        return select(gathered.told >= self.batches, moved, gathered)

    def narrowed(self) -> Self:
        """With one batch a generation once it has chosen: converging then costs fewer rows."""
        return self._replace(batches=jnp.where(self.sigma < _CHOSEN, 1, self.batches))

    def _moved(self, rates: _Rates) -> Self:
        dim = len(self.mean)
        push = jnp.sqrt(rates.path * (2 - rates.path) * rates.mass)
        before, step = (product(a[None], self.shape)[0] for a in (self.path, self.drift))
        # A compiler fuses one of two products with their sum, and which would depend on the layout.
        pushed, turned = barrier((push * self.drift, push * step))
        path, along = (1 - rates.path) * self.path + pushed, (1 - rates.path) * before + turned
        keep = 1 - (rates.rank_one + rates.rank_mu * (1 - rates.negative)) / 2
        shape = keep * self.shape + barrier(rates.rank_mu / 2 * self.stretch)
        shape = barrier(shape + rates.rank_one / 2 * path[:, None] * along[None])
        expected = normal_length(dim)
        growth = rates.path / rates.damping * (jnp.sqrt(jnp.sum(path**2)) / expected - 1)
        # The shape keeps a unit size, and sigma takes the rest: neither can then overflow.
        size = barrier(jnp.sqrt(jnp.sum(shape**2) / dim))
        return self._replace(
            mean=barrier(self.mean + self.sigma * self.scale * step),
            sigma=barrier(self.sigma * size * jnp.exp(jnp.minimum(growth, 1))),
            shape=shape * (1 / size),
            path=path,
            told=jnp.zeros_like(self.told),
            drift=jnp.zeros_like(self.drift),
            stretch=jnp.zeros_like(self.stretch),
        )

    def _judged(
        self, top: Fitness, middle: Fitness, n: Array, haste: Array | float, ctx: Context
    ) -> Self:
        """End a search that has converged, stalled, or settled well above the best point known."""
        dim, eps = len(self.mean), jnp.finfo(self.mean.dtype).eps
        spread, behind = top.gain(middle) + middle.gain(top), top.gain(ctx.best.fitness)
        level = jnp.where(top.feasible, jnp.abs(top.value), 0)
        small = ~(spread > jnp.maximum(4.0 * eps * level, haste * behind))
        flat = jnp.where(small & (top.feasible == middle.feasible), self.flat + 1, 0)
        reach, extent = self.sigma * self.scale, jnp.abs(self.mean)
        tiny = jnp.all(reach <= eps * jnp.maximum(extent, eps * ctx.space.width))
        lost = ~jnp.all(reach <= 1e6 * jnp.maximum(ctx.space.width, extent))
        # The limits are those of the tutorial, shortened because other searches are waiting.
        old = self.age >= 100 + 50 * (dim + 3) ** 2 / jnp.sqrt(n)
        old |= (self.batches > 1) & (self.age >= _LARGE_AGE * (dim + 1))
        done = tiny | lost | old | (flat >= 4 + 4 * dim / n) | (self.idle >= 70 + 50 * dim / n)
        return self._replace(age=self.age + 1, idle=self.idle + 1, flat=flat, going=~done)

"""dn-DADE, and the three ablations of its paper."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, number
from jaxde.numerics.control import barrier
from jaxde.numerics.rows import rows
from jaxde.numerics.sums import mean_square, scaled, weighted_mean
from jaxde.operators import binomial, distinct, mutate, take
from jaxde.operators.adaptation import draw_cr
from jaxde.operators.mutation import towards


class State(NamedTuple):
    population: Population
    CR_dn: Array
    variance: Array
    M_CR: Array  # the last generation's winning CR values,
    M_df: Array  # their relative gains Δf,
    M_mask: Array  # and the rows of these two that hold a winner


class DnDADE(Algorithm):
    """Wang, Wang, Xiao and Ding, "Improved Differential Evolution Algorithm based on Dynamic
    Adaptive Strategies and Control Parameters".

    Members follow one of the dn best, an elite that shrinks from half of the population to one.
    F falls on a schedule, and CR follows the winners, weighted by their relative gains.

    Readings: F_min is not given, and 0.5 fits the tables. Draws out of range are clipped. Δf
    divides by |f|. The memories hold one generation, and then the variance of CR collapses, so it
    has a floor. Repair is by midpoint.

    Args:
        population: the number of members; by default 100.
        F_min: the lowest F, the factor on a difference, from 0 to 2.
        F_max: the highest F, from 0 to 2.
        r: the scale of F's Cauchy distribution, from 0 to 1.
        theta: how many times ``r`` the centre of F keeps from its limits; at least 0.
        variance_floor: the least variance of CR; 0 is the printed rule, from 0 to 1.

    >>> method = jaxde.algorithms.get("dn-dade", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    name = "dn-dade"

    F_min: float = number(0.5, 0, 2)
    F_max: float = number(0.8, 0, 2)
    r: float = number(0.05, 0, 1)
    theta: float = number(2.0, 0)
    variance_floor: float = number(0.01, 0, 1)

    def init(self, population: Population, ctx: Context) -> State:
        zeros = jnp.zeros_like(population.fitness.value)
        return State(population, zeros[0] + 0.5, zeros[0] + 0.01, zeros, zeros, zeros > 0)

    def _dn(self, n: int, t: Array) -> Array:
        return jnp.maximum(1, jnp.ceil(n / 4 * (jnp.cos(jnp.pi * t) + 1))).astype(jnp.int32)

    def _F_dn(self, t: Array) -> Array:
        top, bottom = self.F_max - self.theta * self.r, self.F_min + self.theta * self.r
        return top - (top - bottom) * jnp.sqrt(t)

    def _mutants(self, population: Population, F: Array, ctx: Context) -> Array:
        x, n = population.x, len(population.x)
        ranks = barrier(ctx.rng.integers(n, self._dn(n, ctx.progress)))
        elite = take(population.fitness.order(), ranks)
        r1, r2 = distinct(ctx.rng, n, 2, avoid=[rows(n), elite])
        return towards(x, take(x, elite), take(x, r1), take(x, r2), F)

    def ask(self, state: State, ctx: Context) -> Batch:
        x, n = state.population.x, len(state.population.x)
        F = jnp.clip(self._F_dn(ctx.progress) + self.r * ctx.rng.cauchy(n), self.F_min, self.F_max)
        CR = draw_cr(ctx.rng, n, state.CR_dn, jnp.sqrt(state.variance))
        return Batch(binomial(ctx.rng, x, self._mutants(state.population, F, ctx), CR), x, CR)

    def tell(self, state: State, trials: Population, CR: Array, ctx: Context) -> State:
        parents = state.population
        won = trials.fitness < parents.fitness
        gains = parents.fitness.gain(trials.fitness, relative=True)
        CR_dn = weighted_mean(CR, scaled(gains), state.CR_dn)
        variance = mean_square(CR, won, CR_dn, state.CR_dn, state.variance)
        variance = jnp.maximum(variance, self.variance_floor)
        return State(parents.accept(trials, won), CR_dn, variance, CR * won, gains, won)

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        dn = self._dn(len(state.M_CR), ctx.progress)
        return {"dn": dn, "F_dn": self._F_dn(ctx.progress), "CR_dn": state.CR_dn}


class DnDE(DnDADE):
    """dn-DADE without adaptation: F_dn = 0.7, CR_dn = 0.5 and a variance of 0.01 throughout.

    It is from the paper of Wang, Wang, Xiao and Ding; see ``DnDADE``.

    Args:
        population: the number of members; by default 100.
        F_min: the lowest F, the factor on a difference, from 0 to 2.
        F_max: the highest F, from 0 to 2.
        r: the scale of F's Cauchy distribution, from 0 to 1.
        theta: how many times ``r`` the centre of F keeps from its limits; at least 0.
        variance_floor: the least variance of CR; 0 is the printed rule, from 0 to 1.

    >>> method = jaxde.algorithms.get("dn-de", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    name = "dn-de"

    def _F_dn(self, t: Array) -> Array:
        return super()._F_dn(jnp.zeros_like(t))

    def tell(self, state: State, trials: Population, CR: Array, ctx: Context) -> State:
        told = super().tell(state, trials, CR, ctx)
        return told._replace(CR_dn=state.CR_dn, variance=state.variance)


class DADE(DnDADE):
    """dn-DADE's adaptation with the mutation rand/1.

    It is from the paper of Wang, Wang, Xiao and Ding; see ``DnDADE``.

    Args:
        population: the number of members; by default 100.
        F_min: the lowest F, the factor on a difference, from 0 to 2.
        F_max: the highest F, from 0 to 2.
        r: the scale of F's Cauchy distribution, from 0 to 1.
        theta: how many times ``r`` the centre of F keeps from its limits; at least 0.
        variance_floor: the least variance of CR; 0 is the printed rule, from 0 to 1.

    >>> method = jaxde.algorithms.get("dade", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    def _mutants(self, population: Population, F: Array, ctx: Context) -> Array:
        return mutate("rand/1", ctx.rng, population, F)


class DncDADE(DnDADE):
    """dn-DADE with a constant elite, a quarter of the population.

    It is from the paper of Wang, Wang, Xiao and Ding; see ``DnDADE``.

    Args:
        population: the number of members; by default 100.
        F_min: the lowest F, the factor on a difference, from 0 to 2.
        F_max: the highest F, from 0 to 2.
        r: the scale of F's Cauchy distribution, from 0 to 1.
        theta: how many times ``r`` the centre of F keeps from its limits; at least 0.
        variance_floor: the least variance of CR; 0 is the printed rule, from 0 to 1.

    >>> method = jaxde.algorithms.get("dnc-dade", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    name = "dnc-dade"

    def _dn(self, n: int, t: Array) -> Array:
        return jnp.int32(-(-n // 4))

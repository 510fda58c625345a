"""SaDE: four strategies, chosen by their recent success."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erf

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Task, integer
from jaxde.numerics.rows import put, rows
from jaxde.numerics.sorting import argsort
from jaxde.numerics.sums import ratio
from jaxde.operators import binomial, distinct, take
from jaxde.operators.adaptation import tally
from jaxde.operators.mutation import mixed_mutants

MUTATIONS = ("rand/1", "current-to-best/2", "rand/2", "current-to-rand/1")
BINS = 256


class State(NamedTuple):
    population: Population
    p: Array
    CRm: Array
    # For each of the last LP generations:
    uses: Array  # how often each strategy was used,
    winners: Array  # and each member's strategy and bin of CR as one number; -1 if it failed
    histogram: Array  # of the winners


def medians(histogram: Array) -> Array:
    """The median CR of each row of counts."""
    # Two levels of sixteen, because a running sum over all bins would take most of the time.
    blocks = histogram.reshape(len(histogram), 16, 16)
    ends = jnp.cumsum(blocks.sum(axis=2), axis=1)
    total, found = ends[:, -1:], []
    for rank in (total + 1) // 2, total // 2 + 1:
        before = ends < rank
        block = jnp.minimum(before.sum(axis=1), 15)
        passed = jnp.max(ends, axis=1, where=before, initial=0, keepdims=True)
        within = passed + jnp.cumsum(blocks[rows(len(blocks)), block], axis=1)
        found.append(16 * block + (within < rank).sum(axis=1))
    return (found[0] + found[1] + 1) / (2 * BINS)


class SaDE(Algorithm):
    """Qin, Huang and Suganthan, IEEE TEVC 13(2), 2009.

    Readings: the authors' code is followed, except that K is drawn for each member, donors are
    distinct, and the window always spans ``LP`` generations. The medians of CR come from a
    histogram, and are exact to 1/512. Repair is by redraw.

    Source: https://doi.org/10.1109/TEVC.2008.927706

    Args:
        population: the number of members; by default 50.
        LP: the generations over which successes are remembered; at least 1.

    >>> method = jaxde.algorithms.get("sade", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    repair: str = "redraw"
    LP: int = integer(50)

    def min_population(self) -> int:
        return 6

    def default_population(self, task: Task) -> int:
        return 50

    def init(self, population: Population, ctx: Context) -> State:
        ones = jnp.ones(4, ctx.space.dtype)
        uses = jnp.zeros((self.LP, 4), jnp.int32)
        winners = jnp.full((self.LP, len(population.x)), -1, jnp.int32)
        return State(population, ones / 4, ones / 2, uses, winners, jnp.zeros(4 * BINS, jnp.int32))

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, x, n = ctx.rng, state.population.x, len(state.population.x)
        # Stochastic universal sampling, with the points dealt out in random order.
        points = (rng.uniform() + argsort(rng.uniform(n))) / n
        k = jnp.sum(points[:, None] >= jnp.cumsum(state.p)[None, :3], axis=1, dtype=jnp.int32)
        F = 0.5 + 0.3 * rng.normal(n)
        # Normal(CRm, 0.1) given that it lies in [0, 1], by inversion.
        spread = 0.1 * 2**0.5
        low, high = take((erf(-state.CRm / spread), erf((1 - state.CRm) / spread)), k)
        deviate = lax.erf_inv(rng.uniform(n, low, high).astype(jnp.float32))
        CR = jnp.clip(take(state.CRm, k) + spread * deviate, 0, 1)
        K = jnp.where(k == 3, rng.uniform(n), F)
        mutants = mixed_mutants(MUTATIONS, k, state.population, distinct(rng, n, 5), F, K)
        return Batch(binomial(rng, x, mutants, jnp.where(k == 3, 1, CR)), x, (k, CR))

    def tell(self, state: State, trials: Population, notes: tuple, ctx: Context) -> State:
        (k, CR), slot = notes, ctx.generation % self.LP
        won = trials.fitness <= state.population.fitness
        new = jnp.where(won, k * BINS + jnp.minimum(CR * BINS, BINS - 1).astype(jnp.int32), -1)
        old = state.winners[slot]
        change = jnp.concatenate([new >= 0, -(old >= 0).astype(jnp.int32)])
        histogram = state.histogram.at[jnp.concatenate([new, old])].add(change)
        uses = put(state.uses, slot, tally(k, k >= 0, 4))
        successes = histogram.reshape(4, BINS).sum(axis=1)
        rate = ratio(successes, uses.sum(axis=0)) + 0.01
        CRm = jnp.where(successes > 0, medians(histogram.reshape(4, BINS)), ctx.rng.uniform(4))
        return State(
            state.population.accept(trials, won),
            jnp.where(ctx.generation >= self.LP, rate / rate.sum(), state.p),
            jnp.where(ctx.generation + 1 >= self.LP, CRm, state.CRm),
            uses,
            put(state.winners, slot, new),
            histogram,
        )

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        chances = {f"p {name}": state.p[k] for k, name in enumerate(MUTATIONS)}
        return {"CR": state.CRm[:3].mean(), **chances}

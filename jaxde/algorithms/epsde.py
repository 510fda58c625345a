"""EPSDE: an ensemble of 162 settings, and a store of those that succeeded."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Task, choice
from jaxde.numerics.rows import put
from jaxde.operators import binomial, distinct
from jaxde.operators.mutation import mixed_mutants

MUTATIONS = ("best/2", "rand/1", "current-to-rand/1")
SETTINGS = 3 * 6 * 9
WINDOW = 11


class State(NamedTuple):
    population: Population
    settings: Array  # of each member
    store: Array  # how often each setting is in it
    stored: Array  # whose setting came from the store
    failures: Array  # the share of failed trials in recent generations


def decode(settings: Array, dtype: jnp.dtype) -> tuple[Array, Array, Array]:
    """The mutation, F in 0.4 to 0.9, and CR in 0.1 to 0.9."""
    F, CR = (settings // 9 % 6 + 4).astype(dtype), (settings % 9 + 1).astype(dtype)
    return settings // 54, F / 10, CR / 10


class EPSDE(Algorithm):
    """Mallipeddi, Suganthan, Pan and Tasgetiren, Applied Soft Computing 11(2), 2011.

    Readings: as described, a member keeps its setting until it fails, and then draws one from the
    store or from all, with equal chance. With ``variant="coded"``, as in the authors' program,
    everyone draws anew each generation, from the store as often as trials have lately failed; a
    success from the store removes a random entry; and F and K vary by coordinate. Unlike that
    program, both keep donors apart from the parent, and redraw what leaves the box.

    Source: https://doi.org/10.1016/j.asoc.2010.04.024

    Args:
        population: the number of members; by default 50.
        variant: "described" follows the paper, and "coded" the authors' program.

    >>> method = jaxde.algorithms.get("epsde", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    repair: str = "redraw"
    variant: str = choice("described", ["described", "coded"])

    def min_population(self) -> int:
        return 5

    def default_population(self, task: Task) -> int:
        return 50

    def init(self, population: Population, ctx: Context) -> State:
        n, store = len(population.x), jnp.zeros(SETTINGS, ctx.space.dtype)
        return State(
            population, ctx.rng.integers(n, SETTINGS), store, jnp.zeros(n, bool), store[:WINDOW]
        )

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, x, n = ctx.rng, state.population.x, len(state.settings)
        k, F, CR = decode(state.settings, x.dtype)
        K = rng.uniform(n)
        if self.variant == "coded":
            F, K = F[:, None] + 0.001 * rng.normal(x.shape), rng.uniform(x.shape)
        mutants = mixed_mutants(MUTATIONS, k, state.population, distinct(rng, n, 4), F, K)
        return Batch(binomial(rng, x, mutants, jnp.where(k == 2, 1, CR)), x)

    def tell(self, state: State, trials: Population, notes: None, ctx: Context) -> State:
        rng, n = ctx.rng, len(state.settings)
        won = trials.fitness < state.population.fitness
        store = state.store.at[state.settings].add(won.astype(state.store.dtype))
        failures = put(state.failures, (ctx.generation - 1) % WINDOW, 1 - won.sum() / n)
        chance, keep = jnp.asarray(0.5), won
        if self.variant == "coded":
            dropped = (won & state.stored).astype(store.dtype)
            store = jnp.maximum(store.at[rng.categorical(n, store)].add(-dropped), 0)
            chance, keep = failures.sum() / jnp.minimum(ctx.generation, WINDOW), jnp.zeros_like(won)
        stored = rng.bernoulli(n, chance) & (store.max() > 0)
        drawn = jnp.where(stored, rng.categorical(n, store), rng.integers(n, SETTINGS))
        settings = jnp.where(keep, state.settings, drawn)
        return State(state.population.accept(trials, won), settings, store, stored, failures)

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        _, F, CR = decode(state.settings, ctx.space.dtype)
        return {"F": F.mean(), "CR": CR.mean()}

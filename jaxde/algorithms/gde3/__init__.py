"""GDE3: DE for several objectives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.gde3.crowding import normalised
from jaxde.algorithms.gde3.selection import survivors
from jaxde.algorithms.gde3.variation import Kinds, donors, jumps
from jaxde.core.protocol import Algorithm, Batch, Context
from jaxde.numerics.rows import take
from jaxde.numerics.sums import weighted_mean
from jaxde.operators.adaptation import draw_f
from jaxde.operators.crossover import binomial
from jaxde.operators.magnitude import natural_scale, sample_by_magnitude
from jaxde.operators.mutation import mutant

# From this generation or share of the budget on, a stray variable lands on its bound, where many
# fronts lie. Any earlier, the members would gather there before they have seen the inside.
_CLIPPING = 30, 0.12


class State(NamedTuple):
    population: Any  # with `Objectives` for its fitness
    leading: Array  # so many members are the front, sorted by the first objective
    kinds: Kinds


class GDE3(Algorithm):
    """For ``pareto``: Kukkonen and Lampinen, CEC 2005, with Kukkonen and Deb's pruning of 2006.

    A trial and its parent both stay unless one dominates. The population is then cut back, front by
    front. The last loses its most crowded members one at a time, or with four or more objectives
    is shared out among reference directions, and then into the widest gaps.

    It departs from the paper in its trials, so that it needs no tuning. Five kinds compete, with CR
    from 0 to 1 and donors from near or far, and each learns its F. Some trials also jump in one
    variable. Infeasible points are compared by their total violation.

    Source: https://doi.org/10.1109/CEC.2005.1554717

    Args:
        population: the number of members, and the most points of the front; by default 100.

    >>> method = jaxde.algorithms.get("gde3", population=10)
    >>> jaxde.pareto(lambda x: (x[0], -x[0]), [(0, 1)], algorithm=method).x.shape
    (10, 1)
    """

    _for_fronts = True

    def sample(self, ctx: Context) -> Array:
        assert self.population is not None
        return sample_by_magnitude(ctx.rng, ctx.space, self.population)

    def init(self, population: Any, ctx: Context) -> State:
        n = len(population.x)
        order, leading = survivors(ctx.rng, population.fitness, jnp.ones(n, bool), n)
        return State(population[order], leading, Kinds.start(ctx.space.dtype))

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, space, x, fitness = ctx.rng, ctx.space, state.population.x, state.population.fitness
        kind = rng.categorical(len(x), state.kinds.weights())
        centre, CR = take((state.kinds.F, state.kinds.rates()), kind)
        F = draw_f(rng, len(x), centre)
        places = normalised(fitness.value, jnp.isfinite(fitness.value).all(axis=1))
        mutants = mutant("rand/1", state.population, donors(rng, places, kind), F)
        trials = binomial(rng, x, mutants, CR) + jumps(rng, *x.shape) * natural_scale(x, space)
        late = (ctx.generation >= _CLIPPING[0]) | (ctx.progress >= _CLIPPING[1])
        return Batch(
            jnp.where(late, jnp.clip(trials, space.lower, space.upper), trials), x, (kind, F)
        )

    def tell(self, state: State, trials: Any, notes: tuple[Array, Array], ctx: Context) -> State:
        parents = state.population
        replaces, loses = (
            trials.fitness.covers(parents.fitness),
            parents.fitness.covers(trials.fitness),
        )
        # The trials come first, and so win ties.
        both = jax.tree.map(lambda *pair: jnp.concatenate(pair), trials, parents)
        alive = jnp.concatenate([replaces | ~loses, ~replaces])
        order, leading = survivors(ctx.rng, both.fitness, alive, len(parents.x))
        return State(both[order], leading, state.kinds.learnt(*notes, replaces & ~loses))

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        kinds, weights = state.kinds, state.kinds.weights()
        means = {"F": weighted_mean(kinds.F, weights), "CR": weighted_mean(kinds.rates(), weights)}
        return {**means, "points": state.leading}

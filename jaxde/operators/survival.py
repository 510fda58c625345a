"""Selection in a sorted population that shrinks, as in L-SHADE."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.types import AlgorithmState
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import rows
from jaxde.operators.adaptation import success_weights
from jaxde.operators.archive import Archive
from jaxde.operators.indices import nearest


def trimmed(population: Population, size: Array) -> Population:
    """The population with its rows from ``size`` on dead: they rank last."""
    return population.replace(fitness=population.fitness.only(rows(len(population.x)) < size))


def survive(
    rng: Stream,
    state: AlgorithmState,
    trials: Population,
    size: Array,
    rate: float,
    ties_win: bool = True,
) -> tuple[Population, Archive, Array]:
    """Select, archive the beaten parents, sort, and shrink to ``size``.

    Also gives the trials' weights for a memory. The archive shrinks by losing its tail, whose
    entries are in random order once it has been full.
    """
    parents = state.population
    better = trials.fitness < parents.fitness
    won = trials.fitness <= parents.fitness if ties_win else better
    archive = state.archive.add(rng, parents.x, better, nearest(rate * state.size))
    archive = archive._replace(size=jnp.minimum(archive.size, nearest(rate * size)))
    population = trimmed(parents.accept(trials, won).sorted(), size)
    return population, archive, success_weights(parents.fitness, trials.fitness)

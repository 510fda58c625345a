"""A job, which stays fixed during a run, and the state, which is all that changes."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxde.core.fitness import Fitness, Population
from jaxde.core.protocol import Algorithm
from jaxde.core.space import Space
from jaxde.core.struct import Struct, static


class Job(Struct):
    """Its numbers are traced, so only a change of structure or shape compiles again."""

    algorithm: Algorithm
    space: Space
    x0: Array | None
    max_evals: Array  # the largest count there is, if the budget is in generations alone
    max_generations: Array
    target: Array | None
    tol: Array | None
    accuracy: Array | None  # a value whose first reaching the history records
    constrained: bool = static()
    history: bool = static()
    debug_nans: bool = static()
    population: bool = static(default=True)  # whether the result holds the members


class Asked(NamedTuple):
    """Candidates that wait for values from outside; the first ``size`` rows count."""

    x: Array
    size: Array


class State(NamedTuple):
    """All that changes during a run."""

    algorithm: Any
    key: Array
    phase: Array  # 0 for the first population, then the algorithm's phases from 1
    nfev: Array
    nit: Array
    status: Array
    best: Population
    witness: Fitness  # of the last point of the first batch
    history: dict[str, Array] | None
    reached: Array | None  # nit and nfev when the job's accuracy was first met
    asked: Asked | None = None  # in a `Solver` alone
    suspect: Array | None = None  # under `jax.debug_nans`: a point that gave NaN, or NaNs


def named(state: State) -> dict[str, Any]:
    """The arrays of a state, under the names that a checkpoint gives them."""
    leaves = jax.tree.leaves_with_path(state._replace(suspect=None))
    return {jax.tree_util.keystr(path, simple=True, separator="."): a for path, a in leaves}

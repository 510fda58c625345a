"""A job, which stays fixed during a run, and the state, which is all that changes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.fitness import Fitness, Objectives, Population
from jaxde.core.protocol import Algorithm, Context, is_ours
from jaxde.core.pytrees import Struct, static
from jaxde.core.space import Space
from jaxde.evaluate.ticket import Ticket
from jaxde.numerics.random import Stream


class Job(Struct):
    """All that stays fixed in a run. Only a change of its structure or shapes compiles again."""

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
    warm: bool = static(default=False)  # the first population may be an earlier one
    objectives: int = static(default=0)  # their number, if there are several
    noisy: bool = static(default=False)
    code: Any = static(default=None)  # changes with the algorithm's code: see `engine/code.py`

    @property
    def is_ours(self) -> bool:
        """Whether none of the algorithm is a user's."""

        def is_users(node: object) -> bool:
            return isinstance(node, Algorithm) and not is_ours(node)

        return not any(map(is_users, jax.tree.leaves(self.algorithm, is_users)))

    @property
    def takes_gradients(self) -> bool:
        """Whether some phase asks for them."""
        return any(phase.gradient for phase in self.algorithm.phases())

    def worst(self, shape: tuple[int, ...] = ()) -> Fitness:
        """The fitness that every point beats."""
        zeros = jnp.zeros(shape, self.space.dtype)
        values = jnp.zeros((*shape, self.objectives), zeros.dtype) if self.objectives else zeros
        return self.fitness(values, zeros if self.constrained else None).only(False)

    @property
    def fitness(self) -> type[Fitness]:
        """The kind that its points have."""
        return Objectives if self.objectives else Fitness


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
    asked: Ticket | None = None  # in a `Solver` alone
    suspect: Array | None = None  # under `jax.debug_nans`: a point that gave NaN, or NaNs


def by_name(tree: object) -> dict[str, Any]:
    """The leaves of a tree, under their paths with dots."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): a for path, a in leaves}


def named(state: State) -> dict[str, Any]:
    """The arrays of a state, under the names that a checkpoint gives them."""
    return by_name(state._replace(suspect=None))


def progress(job: Job, state: State) -> Array:
    """The share of the budget that is spent."""
    shares = state.nfev / job.max_evals, state.nit / jnp.maximum(job.max_generations, 1)
    return jnp.maximum(*shares).astype(job.space.dtype)


def context(job: Job, state: State, label: str) -> Context:
    """What the algorithm sees. The label keeps the random numbers of each purpose apart."""
    rng = Stream(state.key, job.space.dtype, label)
    rng = rng if job.is_ours else rng._marked()
    left = job.max_evals - state.nfev
    return Context(
        rng, job.space, progress(job, state), state.nit, state.nfev, left, state.best, job.tol
    )


def meets(state: State, value: Array) -> Array:
    """Whether the best point is feasible, and has at most this value."""
    return state.best.fitness.feasible & (state.best.fitness.value <= value)


def carrier(state: State) -> np.dtype:
    """The type in which whole numbers are joined: that of the floats, if it holds them exactly."""
    own = [leaf.dtype for leaf in jax.tree.leaves(state.algorithm)]
    wide = any(dtype in (np.int64, np.uint64) for dtype in own)  # such as a user's hash
    return state.best.x.dtype if state.best.x.dtype == np.float64 and not wide else state.nfev.dtype

"""A job: everything that stays fixed during a run, checked and gathered in one pytree."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import algorithms
from jaxde.algorithms.polished import Polished
from jaxde.core import checks
from jaxde.core.bounds import starting_points
from jaxde.core.protocol import Algorithm, Task
from jaxde.core.space import Space
from jaxde.core.struct import Struct, is_traced, static
from jaxde.engine import memory

EVALS_PER_VARIABLE = 10_000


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


def as_args(args: Any) -> tuple[Any, ...]:
    """Anything but a tuple is one argument: an array is passed whole."""
    return args if isinstance(args, tuple) else (args,)


def as_algorithm(algorithm: Any) -> Algorithm:
    """An algorithm object from a name, a class or an object."""
    if isinstance(algorithm, str):
        return algorithms.get(algorithm)
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        return algorithm()
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be a name or a jaxde.Algorithm, not {algorithm!r}")
    return algorithm


def _prepared(algorithm: Algorithm, task: Task, points: int) -> Algorithm:
    """The algorithm with its sizes filled in, and room for the starting points."""
    if points > (algorithm.population or points):
        raise ValueError(
            f"x0 has {points} points but the population only {algorithm.population}: "
            f"give fewer, or set population={points}"
        )
    if algorithm.population is None and points > algorithm.default_population(task):
        algorithm = algorithm.replace(population=points)
    return algorithm.prepare(task)


def make_job(
    algorithm: Any,
    space: Space,
    *,
    constrained: bool,
    differentiable: Any,
    max_evals: Any = None,
    max_generations: Any = None,
    target: Any = None,
    tol: Any = None,
    x0: Any = None,
    polish: bool = False,
    history: bool = False,
    accuracy: Any = None,
) -> Job:
    """Check the options. ``differentiable()`` is called only if the algorithm cares."""
    algorithm = as_algorithm(algorithm)
    if max_evals is None and max_generations is None:
        max_evals = EVALS_PER_VARIABLE * space.dim
    counter = jnp.result_type(int)
    most = jnp.iinfo(counter).max
    evals, generations = (
        None if value is None else min(most, checks.count(name, value, least))
        for name, value, least in [
            ("max_evals", max_evals, 1),
            ("max_generations", max_generations, 0),
        ]
    )
    if target is not None:
        checks.within("target", target)
    if tol is not None:
        checks.within("tol", tol, 0)
    points = None if x0 is None else starting_points(space, x0)
    gradient = (polish or algorithm.uses_gradient) and differentiable()
    task = Task(space.dim, evals, generations, constrained, gradient)
    algorithm = _prepared(algorithm, task, 0 if points is None else len(points))
    assert algorithm.population is not None
    memory.require_population(algorithm.population, space)
    if gradient and not algorithm.uses_gradient:
        algorithm = Polished.around(algorithm, task)

    def real(value: Any) -> Any:
        with np.errstate(over="ignore"):
            return (jnp if is_traced(value) else np).asarray(value, space.dtype)

    algorithm, target, tol, accuracy = jax.tree.map(real, (algorithm, target, tol, accuracy))
    budgets: list[Any] = [
        np.asarray(most if n is None else n, counter) for n in (evals, generations)
    ]
    return Job(
        algorithm,
        space,
        points,
        budgets[0],
        budgets[1],
        target,
        tol,
        accuracy,
        constrained,
        history,
    )

"""From a task to the algorithm that runs: the default's choice, the sizes, and any wrapper."""

from typing import Any

from jaxde import algorithms
from jaxde.core import capacity
from jaxde.core.protocol import Algorithm, Task, describe
from jaxde.planning import frugal


def as_algorithm(algorithm: Any) -> Algorithm:
    """An algorithm object from a name, a class or an object."""
    if isinstance(algorithm, str):
        return algorithms.get(algorithm)
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        return algorithm()
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be a name or a jaxde.Algorithm, not {algorithm!r}")
    return algorithm


def is_default(algorithm: Algorithm) -> bool:
    """Whether it is ``auto`` with no parameter changed."""
    return type(algorithm) is algorithms.Auto and describe(algorithm) == describe(algorithms.Auto())


def suited(algorithm: Algorithm, objectives: int) -> Algorithm:
    """The algorithm, if it is one for that many objectives. The default for several is GDE3."""
    if objectives and is_default(algorithm):
        return algorithms.get("gde3")
    if objectives and not algorithm._for_fronts:
        raise ValueError(f'{algorithm.name} minimises one objective: for several, use "gde3"')
    if algorithm._for_fronts and not objectives:
        raise ValueError(
            f"{algorithm.name} is for several objectives: call jaxde.pareto, or give a Solver "
            "their number, objectives=2"
        )
    return algorithm


def _sized(algorithm: Algorithm, task: Task) -> Algorithm:
    """The algorithm with its sizes filled in, and room for the starting points."""
    points = task.starts
    if task.width is not None and not isinstance(algorithm, algorithms.Auto):
        if algorithm.population not in (None, task.width):
            raise ValueError(
                f"width={task.width} is the population of {algorithm.name}, which already has "
                f"population={algorithm.population}: give one of the two"
            )
        algorithm = algorithm.replace(population=task.width)
    if points > (algorithm.population or points):
        raise ValueError(
            f"x0 has {points} points but the population only {algorithm.population}: "
            f"give fewer, or set {'size' if algorithm._for_fronts else 'population'}={points}"
        )
    if algorithm.population is None and points > algorithm.default_population(task):
        algorithm = algorithm.replace(population=points)
    return algorithm.prepare(task)


def choose(algorithm: Algorithm, task: Task) -> Algorithm:
    """What runs when the user names this algorithm for this task."""
    if task.costly and is_default(algorithm) and frugal.suits(task):
        return frugal.Frugal.of(task)
    algorithm = _sized(algorithm, task)
    can_descend = task.differentiable or task.dim <= capacity.MOST_DENSE
    if task.polish and can_descend and not algorithm.uses_gradient:
        from jaxde.algorithms.polished import Polished

        return Polished.around(algorithm, task)
    if task.noisy:
        from jaxde.algorithms.noisy import Noisy
        from jaxde.algorithms.shared_noise import SharedNoise

        budget = task.evaluations(algorithm.population or 1)  # in which its races are measured
        wrapper = SharedNoise if task.shared else Noisy
        return wrapper.around(algorithm, task._replace(max_evals=budget))
    return algorithm

"""CMA-ES with the full covariance, in the form that needs no eigendecomposition."""

from typing import Any

from jax import Array

from jaxde.algorithms.strategies.base import EvolutionStrategy
from jaxde.algorithms.strategies.matrix import Strategy
from jaxde.core import capacity
from jaxde.core.fitness import Fitness
from jaxde.core.protocol import Batch, Context, Task
from jaxde.core.types import Notes


class CMAES(EvolutionStrategy):
    """Hansen's CMA-ES as Beyer and Sendhoff's matrix adaptation (IEEE TEVC 21(5), 2017).

    It learns any rotated valley. Its time and memory grow with the square of the variables, so it
    suits up to a few hundred.

    Readings: the weights, negative ones included, and the rates are those of Hansen's tutorial. A
    smooth fold leads samples into the box. A run that has converged or stalled starts again.

    Source: https://doi.org/10.1109/TEVC.2017.2680320

    Args:
        population: the samples in a generation; by default 4 + 3 ln D, made even.

    >>> result = jaxde.minimize(lambda x: x @ x, x0=jnp.ones(10), algorithm="cma-es")
    >>> bool(result.fun < 1e-3)
    True
    """

    name = "cma-es"

    def prepare(self, task: Task) -> Any:
        what = f"the covariance of {task.dim:,} variables"
        capacity.require(8 * 8 * task.dim**2, what, 'use algorithm="cr-fm-nes"')
        return super().prepare(task)

    def start(self, x: Array, scale: Array, like: Fitness, ctx: Context) -> Strategy:
        return Strategy.start(x, scale, 1, like, ctx.space)

    def samples(self, strategy: Strategy, n: int, bounded: bool, ctx: Context) -> Batch:
        return strategy.ask(n, ctx)

    def updated(
        self, strategy: Strategy, fitness: Fitness, notes: Notes, noisy: bool, ctx: Context
    ) -> Strategy:
        if noisy:  # a record that luck has set shows no stall
            strategy = strategy._replace(idle=0 * strategy.idle, age=0 * strategy.age)
        return strategy.tell(fitness, notes, 0, ctx)

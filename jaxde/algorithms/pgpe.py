"""PGPE: a gradient estimated from mirrored samples, followed by any optax optimizer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxde.algorithms.strategies.base import EvolutionStrategy
from jaxde.algorithms.strategies.box import into_box, out_of_box
from jaxde.algorithms.strategies.optimizer import Optimizer
from jaxde.algorithms.strategies.sampling import by_rank, deviates, mirrored, paired
from jaxde.core.fitness import Fitness
from jaxde.core.protocol import Batch, Context, Task, number
from jaxde.core.space import Space
from jaxde.numerics.control import barrier
from jaxde.numerics.sums import product

_STEP = 0.25  # of the first σ: the default optimizer's first learning rate
_MOST_CHANGE = 0.2  # of σ in one step


class Gaussian(NamedTuple):
    mean: Array
    sigma: Array
    scale: Array  # the first σ
    memory: Any  # the optimizer's state
    going: Array

    def centre(self, space: Space) -> Array:
        """The mean, as a point of the box."""
        return into_box(self.mean[None], space)[0]


class PGPE(EvolutionStrategy):
    """Sehnke and others, Neural Networks 23(4), 2010, with the ranks and limits of EvoJAX.

    It suits noisy policy search, and is no precise minimiser.

    Readings: equal samples get their mean rank. A smooth fold leads samples into the box.

    Source: https://doi.org/10.1016/j.neunet.2009.12.004

    Args:
        population: the samples in a generation, in mirrored pairs; by default 64.
        optimizer: an optax transformation, which moves the mean in the units of x. By default it
            is Adam, with a rate that falls from a quarter of the first σ to 0 over the budget.
        sigma_rate: the learning rate of each variable's σ, from 0 to 1.

    >>> result = jaxde.minimize(lambda x: x @ x, x0=jnp.ones(10), algorithm="pgpe", max_evals=9000)
    >>> bool(result.fun < 0.1)
    True
    """

    optimizer: Any = None
    sigma_rate: float = number(0.1, 0, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimizer is not None:
            vars(self)["optimizer"] = Optimizer.of(self.optimizer)

    def default_population(self, task: Task) -> int:
        return 64

    def start(self, x: Array, scale: Array, like: Fitness, ctx: Context) -> Gaussian:
        mean = out_of_box(x, ctx.space)
        memory = (self.optimizer or optax.scale_by_adam()).init(mean)
        return Gaussian(mean, scale, scale, memory, jnp.array(True))

    def samples(self, strategy: Gaussian, n: int, bounded: bool, ctx: Context) -> Batch:
        z = deviates(ctx.rng, n, ctx.space.dim)
        x = mirrored(strategy.mean, strategy.sigma * z, n)
        return Batch(into_box(x, ctx.space) if bounded else x, notes=z)

    def updated(
        self, strategy: Gaussian, fitness: Fitness, z: Array, noisy: bool, ctx: Context
    ) -> Gaussian:
        n, (mean, sigma, scale, memory, _) = len(fitness.value), strategy
        difference, total = barrier(paired(by_rank(fitness, np.linspace(0.5, -0.5, n))))
        uphill = -product(difference[None], z)[0] / n
        if self.optimizer is None:  # in units of the scale, since Adam's ε has none
            step, memory = optax.scale_by_adam().update(uphill, memory)
            step *= -_STEP * (1 - ctx.progress) * scale
        else:
            step, memory = self.optimizer.update(sigma * uphill, memory, mean)
        change = self.sigma_rate * product(total[None], z**2 - 1)[0] / n
        sigma *= 1 + jnp.clip(change, -_MOST_CHANGE, _MOST_CHANGE)
        memory = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), memory, strategy.memory)
        mean += step.astype(mean.dtype)
        return Gaussian(mean, sigma, scale, memory, jnp.isfinite(mean + sigma).all())

"""What makes a named algorithm of an evolution strategy."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness, Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, Task, centres
from jaxde.core.space import Space
from jaxde.core.types import Notes
from jaxde.numerics.control import when
from jaxde.numerics.rows import put

BETWEEN_MEANS = 16  # generations between two evaluations of the mean


def beginning(population: Population, anchored: bool, space: Space) -> tuple[Array, Array]:
    """The first mean and standard deviations: those of the first population, however it was made.

    The mean is its first point if that is ``x0``, and else the centre of its best quarter.
    """
    x, free = population.x, space.width > 0
    offsets = (x - x.mean(axis=0)) / jnp.where(free, space.width, 1)
    share = jnp.sqrt(
        jnp.sum(offsets**2) / ((len(x) - 1) * jnp.maximum(free.sum(), 1)).astype(x.dtype)
    )
    return x[0] if anchored else centres(population)[1], share * space.width


class State(NamedTuple):
    population: Population  # the last samples, with the mean in place of the first
    strategy: Any
    waited: Array  # generations since the mean was evaluated
    clock: Array  # the progress after the last batch


class EvolutionStrategy(Algorithm):
    """Base class of the named ones."""

    repair: str = "clip"

    def default_population(self, task: Task) -> int:
        return 2 * math.ceil((4 + int(3 * math.log(task.dim))) / 2)

    def prepare(self, task: Task) -> Any:
        members = self.population or self.default_population(task)
        return Generations(members, self.repair, self, task.starts == 1, task.bounded, task.noisy)

    def start(self, x: Array, scale: Array, like: Fitness, ctx: Context) -> Any:
        """The strategy's state, which has a ``centre``, and says whether it is ``going``."""
        raise NotImplementedError

    def samples(self, strategy: Any, n: int, bounded: bool, ctx: Context) -> Batch:
        """The next generation."""
        return strategy.ask(n, ctx, bounded)

    def updated(
        self, strategy: Any, fitness: Fitness, notes: Notes, noisy: bool, ctx: Context
    ) -> Any:
        """The strategy after it."""
        return strategy.tell(fitness, notes, ctx)


class Generations(Algorithm):
    """One of those, fitted to a job. Once it has converged it starts again from a random point.

    With many variables the mean is far better than any sample, so it is evaluated now and then, and
    just before the last generation.
    """

    _ranks_within_batch = True

    method: EvolutionStrategy = None  # type: ignore[assignment]
    anchored: bool = False  # it starts at x0
    bounded: bool = True
    noisy: bool = False

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.method.name

    def init(self, population: Population, ctx: Context) -> State:
        x, scale = beginning(population, self.anchored, ctx.space)
        strategy = self.method.start(x, scale, population.fitness[0], ctx)
        return State(population, strategy, jnp.int32(0), ctx.progress)

    def ask(self, state: State, ctx: Context) -> Batch:
        return self.method.samples(state.strategy, len(state.population.x), self.bounded, ctx)

    def tell(self, state: State, trials: Population, notes: Notes, ctx: Context) -> State:
        def anew(_: object) -> Any:
            x = ctx.space.sample(ctx.rng, 1)[0]
            return self.method.start(x, ctx.space.width / math.sqrt(12), trials.fitness[0], ctx)

        strategy = self.method.updated(state.strategy, trials.fitness, notes, self.noisy, ctx)
        strategy = when(~strategy.going, anew, strategy)
        members = trials.replace(x=put(trials.x, 0, strategy.centre(ctx.space)))
        ending = ctx.progress + 1.001 * (ctx.progress - state.clock) >= 1
        waited = jnp.where(ending, BETWEEN_MEANS, state.waited + 1)
        return State(members, strategy, waited, ctx.progress)

    def phases(self) -> tuple[Phase, ...]:
        def ask(state: State, ctx: Context) -> Batch:
            return Batch(state.population.x[:1])

        def tell(state: State, trials: Population, notes: None, ctx: Context) -> State:
            return state._replace(waited=jnp.int32(0), clock=ctx.progress)

        # Under noise one value says little, and the races judge the mean.
        return Phase(self.ask, self.tell), *[Phase(ask, tell, generation=False)] * (not self.noisy)

    def cycles(self) -> list[dict[int, int]]:
        return [{0: 1} if self.noisy else {0: BETWEEN_MEANS, 1: 1}]

    def phase(self, state: State, ctx: Context) -> Array | int:
        return 0 if self.noisy else jnp.int32(state.waited >= BETWEEN_MEANS)

    def estimates(self, state: State, ctx: Context) -> Array:
        return state.population.x[:1]

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {"sigma": jnp.mean(state.strategy.sigma)}

"""What makes a named algorithm of an evolution strategy."""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness, Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, Task, centres
from jaxde.core.space import Space
from jaxde.numerics.control import when
from jaxde.numerics.rows import put

_BETWEEN_MEANS = 16  # generations between two evaluations of the mean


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
    """Base class. A strategy that has converged starts again from a random point.

    With many variables the mean is far better than any sample, so it is evaluated now and then, and
    just before the last generation.
    """

    _ranks_within_batch = True

    repair: str = "clip"
    task: Task | None = None  # `prepare` fills it in

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.task, Task | None):
            raise ValueError(f"task is filled in from the job: leave out {self.task!r}")

    def default_population(self, task: Task) -> int:
        return 2 * math.ceil((4 + int(3 * math.log(task.dim))) / 2)

    def prepare(self, task: Task) -> Self:
        # Only what the strategy reads, so that another budget compiles nothing.
        needed = Task(task.dim, None, None, False, False, noisy=task.noisy)
        needed = needed._replace(starts=int(task.starts == 1), bounded=task.bounded)
        return super().prepare(task).replace(task=needed)

    def start(self, x: Array, scale: Array, like: Fitness, ctx: Context) -> Any:
        """The strategy's state, which has a ``centre``, and says whether it is ``going``."""
        raise NotImplementedError

    def samples(self, strategy: Any, n: int, bounded: bool, ctx: Context) -> Batch:
        """The next generation."""
        return strategy.ask(n, ctx, bounded)

    def updated(self, strategy: Any, fitness: Fitness, notes: Any, ctx: Context) -> Any:
        """The strategy after it."""
        return strategy.tell(fitness, notes, ctx)

    def init(self, population: Population, ctx: Context) -> State:
        assert self.task is not None
        x, scale = beginning(population, bool(self.task.starts), ctx.space)
        strategy = self.start(x, scale, population.fitness[0], ctx)
        return State(population, strategy, jnp.int32(0), ctx.progress)

    def ask(self, state: State, ctx: Context) -> Batch:
        assert self.task is not None
        return self.samples(state.strategy, len(state.population.x), self.task.bounded, ctx)

    def tell(self, state: State, trials: Population, notes: Any, ctx: Context) -> State:
        def anew(_: object) -> Any:
            x = ctx.space.sample(ctx.rng, 1)[0]
            return self.start(x, ctx.space.width / math.sqrt(12), trials.fitness[0], ctx)

        strategy = self.updated(state.strategy, trials.fitness, notes, ctx)
        strategy = when(~strategy.going, anew, strategy)
        members = trials.replace(x=put(trials.x, 0, strategy.centre(ctx.space)))
        ending = ctx.progress + 1.001 * (ctx.progress - state.clock) >= 1
        waited = jnp.where(ending, _BETWEEN_MEANS, state.waited + 1)
        return State(members, strategy, waited, ctx.progress)

    def phases(self) -> tuple[Phase, ...]:
        def ask(state: State, ctx: Context) -> Batch:
            return Batch(state.population.x[:1])

        def tell(state: State, trials: Population, notes: None, ctx: Context) -> State:
            return state._replace(waited=jnp.int32(0), clock=ctx.progress)

        # Under noise one value says little, and the races judge the mean.
        exact = self.task is not None and not self.task.noisy
        return Phase(self.ask, self.tell), *[Phase(ask, tell, generation=False)] * exact

    def cycles(self) -> list[dict[int, int]]:
        return [{0: _BETWEEN_MEANS, 1: 1} if len(self.phases()) > 1 else {0: 1}]

    def phase(self, state: State, ctx: Context) -> Array | int:
        return jnp.int32(state.waited >= _BETWEEN_MEANS) if len(self.phases()) > 1 else 0

    def estimates(self, state: State, ctx: Context) -> Array:
        return state.population.x[:1]

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {"sigma": jnp.mean(state.strategy.sigma)}

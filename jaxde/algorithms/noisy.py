"""Any algorithm on a noisy objective, with an answer that luck has not chosen.

The search's lowest value is its luckiest draw. So the algorithm only supplies guesses, which race:
all are evaluated again, the worse half drops out, and so on. Fresh evaluations then measure the
winner. That happens at the end, and also after a quarter of the budget, a sixteenth and so on, so
that a run which is stopped early has an honest answer too.
"""

import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.wrapper import Wrapper
from jaxde.core.fitness import Fitness, Population
from jaxde.core.protocol import Algorithm, Batch, Context, Phase, Task
from jaxde.core.types import AlgorithmState
from jaxde.numerics.rows import rows, select, take

_GROWTH = 4  # of the budget from one race to the next
_BLENDED = 8  # the final is between the leader and the centre of so many leading guesses
_LONGEST = 2**27  # steps of a round, so that those of a race fit in 32 bits
_SOUND = 0.4  # the share of its draws that must be finite


def _signed(fitness: Fitness, own: Array, left: Array, ctx: Context) -> Fitness:
    """With a violation whose mean counts the room to spare, since a constraint may be noisy too."""
    if fitness.violation is None or ctx.residuals is None:
        return fitness
    limited = jnp.isfinite(ctx.residuals)
    sums = jnp.where(own[..., None] & limited[None], ctx.residuals[None], 0).sum(axis=1)
    means = take(
        sums / jnp.maximum(own.sum(axis=1, keepdims=True), 1).astype(sums.dtype),
        rows(len(own)) % left,
    )
    excess, nearest = jnp.maximum(means, 0).sum(axis=1), jnp.where(limited, means, -jnp.inf).max(1)
    signed = jnp.where(excess > 0, excess, nearest)
    return fitness.replace(
        violation=jnp.where(jnp.isfinite(signed + fitness.violation), signed, fitness.violation)
    )


class State(NamedTuple):
    search: Any
    seen: Population  # the luckiest point, which is the best for the algorithm
    guesses: Array  # those still in the race come first
    mean: Fitness  # of each, in this race
    square: Array  # the mean square of its values' distance from `seen`'s
    counts: Array
    step: Array  # of the race; 0 between races
    end: Array  # the progress at which this race should end
    searched: Array  # the algorithm's share of the budget so far
    clock: Array
    answer: Population


class Noisy(Wrapper):
    """What ``noisy=True`` wraps an algorithm in."""

    _race: ClassVar[float] = 0.15  # of the budget so far, for each race with its measurement
    _most_guesses: ClassVar[int] = 32
    _repeats: ClassVar[bool] = True  # a guess may have several rows of a batch
    # Standard errors by which the leader must win the final, since averaging cancels errors.
    _doubt: ClassVar[float] = 2.0

    budget: float = 1.0
    first: float = 1.0  # the progress at which the first race ends
    guesses: int = 2  # a power of two, and the rows of a batch

    @classmethod
    def around(cls, inner: Algorithm, task: Task) -> Self:
        """Wrap an algorithm that has been prepared."""
        budget = task.max_evals or 1
        guesses = min(cls._most_guesses, 2 ** int(math.log2(max(2, cls._race * budget / 6))))
        least = max(guesses * guesses.bit_length() / cls._race, 8 * (inner.population or 0))
        races = max(0, int(math.log(budget / least, _GROWTH)))
        return cls(inner.population, inner.repair, inner, float(budget), _GROWTH**-races, guesses)

    def within(self, state: State, ctx: Context) -> Context:
        share = 1 - self._race * (_GROWTH - self.first) / (_GROWTH - 1)
        spent = state.searched + jnp.where(state.step > 0, 0, ctx.progress - state.clock)
        return ctx._replace(best=state.seen, progress=jnp.minimum(spent / share, 1))

    def init(self, population: Population, ctx: Context) -> State:
        best, n = population.best(), self.guesses
        guesses, counts = jnp.tile(best.x, (n, 1)), jnp.zeros(n, ctx.space.dtype)
        mean, spent = jax.tree.map(lambda _: counts, best.fitness), ctx.progress
        # A run that starts again, as after a migration, keeps the answer that it had.
        unknown = best.replace(fitness=best.fitness.only(False))
        answer = select(jnp.isnan(ctx.best.fitness.value), unknown, ctx.best)
        search = self.inner.init(population, ctx)
        return State(
            search,
            best,
            guesses,
            mean,
            counts,
            counts,
            jnp.int32(0),
            jnp.asarray(self.first),
            spent,
            spent,
            answer,
        )

    def told(
        self, state: State, search: AlgorithmState, trials: Population | None, ctx: Context
    ) -> State:
        """Note the algorithm's guesses. Each group of rows keeps those of one stretch of time."""
        seen = state.seen if trials is None else trials.best()
        seen = select(seen.fitness < state.seen.fitness, seen, state.seen)
        found = self.inner.estimates(search, self.within(state, ctx)._replace(best=seen))
        groups, place = -(-self.guesses // len(found)), rows(self.guesses)
        left = (1 - ctx.progress / (state.end * (1 - self._race))) * groups
        # The last row keeps the last race's winner, unless there are only two.
        current = (place // len(found) <= left.astype(jnp.int32)) & (
            place < max(2, self.guesses - 1)
        )
        guesses = select(current, take(found, place % len(found)), state.guesses)
        searched = state.searched + ctx.progress - state.clock
        return state._replace(
            search=search, seen=seen, guesses=guesses, searched=searched, clock=ctx.progress
        )

    def limited(self, state: State, batch: Batch, ctx: Context) -> Batch:
        """A large batch must leave the last race its share."""
        room = jnp.maximum(
            ctx.remaining - jnp.asarray(self._race * self.budget, ctx.remaining.dtype), 1
        )
        return batch._replace(
            size=jnp.minimum(len(batch.x) if batch.size is None else batch.size, room)
        )

    def _round(self, state: State, step: Array) -> tuple[Array, Array]:
        """How many guesses are left at this step, and whether the race is over."""
        rounds, done = self.guesses.bit_length(), step // self._length(state)
        return self.guesses >> jnp.minimum(done, rounds - 1), done >= rounds

    def _length(self, state: State) -> Array:
        """The steps of a round. It is an integer, since a GPU's 6.0 / 3.0 may fall short of 2."""
        steps = self._race * self.budget / (self.guesses * self.guesses.bit_length()) * state.end
        return jnp.clip(steps, 1, _LONGEST).astype(jnp.int32)

    def _measurements(self, state: State) -> Array:
        """The winner's draws before this step, in the last round."""
        steps = state.step - (self.guesses.bit_length() - 1) * self._length(state)
        return steps.astype(state.counts.dtype) * (self.guesses if self._repeats else 1)

    def ask(self, state: State, ctx: Context) -> Batch:
        left = self._round(state, state.step)[0]
        return Batch(take(state.guesses, rows(self.guesses) % left))

    def tell(self, state: State, trials: Population, notes: None, ctx: Context) -> State:
        place, (left, _), (later, over) = (
            rows(self.guesses),
            *(self._round(state, state.step + k) for k in (0, 1)),
        )
        own = (place[:, None] == place[None] % left) & (trials.fitness.value < jnp.inf)[None]
        counts = state.counts + own.sum(axis=1, dtype=state.counts.dtype)

        def averaged(mean: Array, values: Array) -> Array:
            total = jnp.where(own, values[None], 0).sum(axis=1)
            return jnp.where(state.counts > 0, mean * (state.counts / counts), 0) + total / counts

        mean = jax.tree.map(averaged, state.mean, _signed(trials.fitness, own, left, ctx))
        mean = Fitness.measured(mean.value, mean.violation)
        # Beside others, or alone, a guess whose draws mostly fail is no better than a failure.
        rivals = jnp.where(place < left, counts, 0).max() * (left > 2)
        alone = (left == 1) * self._measurements(state)
        mean = mean.only(counts >= _SOUND * jnp.maximum(rivals, alone))
        measured = (left == 1) & ((counts[0] > 0) | (alone > 0))
        result = mean[0].replace(violation=None if mean.violation is None else mean._excess[0])
        answer = select(measured, Population(state.guesses[0], result), state.answer)
        level = state.seen.fitness.value
        square = averaged(state.square, (trials.fitness.value - level) ** 2)
        error = jnp.sqrt(
            jnp.sum(jnp.maximum(square - (mean.value - level) ** 2, 0) / counts, where=place < 2)
        )
        favoured = mean.replace(
            value=mean.value - jnp.where((left == 2) & (place == 1), self._doubt * error, 0)
        )
        order = jnp.where(later < left, favoured.only(place < left).order(), place)
        over &= state.end < 1  # the last measurement takes all that is left
        guesses, mean, square, counts = take((state.guesses, mean, square, counts), order)
        blended = (later == 2) & (left > 2) & (place == 1)
        guesses = select(blended, guesses[:_BLENDED].mean(axis=0, keepdims=True), guesses)
        return state._replace(
            guesses=jnp.where(over, guesses[:1], guesses),
            mean=mean,
            square=square,
            counts=jnp.where(over | blended | ((later == 1) & (left > 1)), 0, counts),
            step=jnp.where(over, 0, state.step + 1),
            end=jnp.where(over, state.end * _GROWTH, state.end),
            clock=ctx.progress,
            answer=select(over | (state.end >= 1), answer, state.answer),
        )

    def own_phase(self) -> Phase:
        return Phase(self.ask, self.tell, generation=False)

    def is_due(self, state: State, ctx: Context) -> Array:
        return (state.step > 0) | (ctx.progress >= state.end * (1 - self._race))

    def answer(self, state: State, best: Population) -> Population:
        return state.answer

    def extended(self, state: State, share: float) -> State:
        return state._replace(
            search=self.inner.extended(state.search, share),
            counts=0 * state.counts,
            step=0 * state.step,
            end=1 + 0 * state.end,
            searched=share * state.searched,
            clock=share * state.clock,
        )

    def converged(self, state: State, ctx: Context) -> Array:
        just_measured = (
            (state.step == 0)
            & (state.searched > 0)
            & jnp.all(state.guesses == state.answer.x[None])
        )
        return just_measured & self.inner.converged(state.search, self.within(state, ctx))

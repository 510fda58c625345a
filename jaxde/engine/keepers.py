"""What a run remembers of its answers. Each keeper looks after some fields of the state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness, Population
from jaxde.engine import history
from jaxde.engine.job import Job, State, context, meets, progress
from jaxde.evaluate.ticket import Answer
from jaxde.numerics.rows import rows, select

Full = Callable[[Any, float], Any]  # a pytree's arrays, filled with one number


class Told(NamedTuple):
    """A batch that the algorithm has just been told."""

    trials: Population  # with the worst fitness in the rows that do not count
    answer: Answer
    size: Array
    first: Array | bool  # it is the run's first


class Keeper:
    """Base class, which keeps nothing."""

    def is_wanted(self, job: Job) -> bool:
        """Whether this job has it."""
        return True

    def example(self, job: Job, state: State) -> State:
        """The state with its fields in their shapes."""
        return state

    def blank(self, state: State, full: Full) -> State:
        """The state with their first values, where those are not zeros."""
        return state

    def after_batch(self, job: Job, state: State, told: Told) -> State:
        """Take note of a batch."""
        return state

    def after_step(self, job: Job, state: State, first: Array | bool) -> State:
        """Take note of the state, also after a step that evaluated nothing."""
        return state


def _worst(like: Fitness, full: Full) -> Fitness:
    return type(like)(full(like.value, math.nan), full(like.violation, math.inf))


class Best(Keeper):
    """The best point."""

    def blank(self, state: State, full: Full) -> State:
        return state._replace(best=state.best.replace(fitness=_worst(state.best.fitness, full)))

    def after_batch(self, job: Job, state: State, told: Told) -> State:
        leader = told.trials.best()
        best = select((leader.fitness < state.best.fitness) | told.first, leader, state.best)
        return state._replace(best=job.algorithm.answer(state.algorithm, best))


class Witness(Keeper):
    """The fitness of the first batch's last point, by which a checkpoint knows its objective."""

    def blank(self, state: State, full: Full) -> State:
        return state._replace(witness=_worst(state.witness, full))

    def after_batch(self, job: Job, state: State, told: Told) -> State:
        if told.first is False:
            return state
        last = told.trials.fitness[told.size - 1]
        return state._replace(witness=select(told.first, last, state.witness))


class Suspect(Keeper):
    """Under ``jax.debug_nans``, a point that gave NaN."""

    def is_wanted(self, job: Job) -> bool:
        return job.debug_nans

    def example(self, job: Job, state: State) -> State:
        return state._replace(suspect=job.space.low)

    def blank(self, state: State, full: Full) -> State:
        return state._replace(suspect=full(state.suspect, math.nan))

    def after_batch(self, job: Job, state: State, told: Told) -> State:
        x, outputs = told.trials.x, (a for a in told.answer[:2] if a is not None)
        total = sum(jnp.abs(a).reshape(len(x), -1).sum(axis=1) for a in outputs)
        strange = (rows(len(x)) < told.size) & jnp.isnan(total)
        return state._replace(suspect=select(strange.any(), x[strange.argmax()], state.suspect))


class History(Keeper):
    """The best value, the counts and the adaptive parameters along the budget."""

    def is_wanted(self, job: Job) -> bool:
        return job.history

    def _entry(self, job: Job, state: State) -> dict[str, Array]:
        fitness = state.best.fitness
        entry = {"fun": fitness.value, "nfev": state.nfev, "nit": state.nit}
        if fitness.violation is not None:
            entry["violation"] = fitness.violation
        if job.objectives:
            members = state.algorithm.population.fitness
            entry["fun"] = jnp.nanmin(members.only(members.shortfall == 0).value, axis=0)
        adaptive = job.algorithm.parameters(state.algorithm, context(job, state, "history"))
        return {name: jnp.asarray(a, job.space.dtype) for name, a in adaptive.items()} | entry

    def example(self, job: Job, state: State) -> State:
        entry = self._entry(job, state).items()
        slots = {name: jnp.zeros((history.SLOTS, *a.shape), a.dtype) for name, a in entry}
        return state._replace(history=slots)

    def after_step(self, job: Job, state: State, first: Array | bool) -> State:
        if state.history is None:
            return state
        entry = self._entry(job, state)
        return state._replace(
            history=history.record(state.history, entry, progress(job, state), first)
        )


class Reached(Keeper):
    """The generations and evaluations after which the job's accuracy was first met, or -1."""

    def is_wanted(self, job: Job) -> bool:
        return job.accuracy is not None

    def example(self, job: Job, state: State) -> State:
        return state._replace(reached=jnp.stack([state.nit, state.nfev]))

    def blank(self, state: State, full: Full) -> State:
        return state._replace(reached=full(state.reached, -1))

    def after_step(self, job: Job, state: State, first: Array | bool) -> State:
        assert job.accuracy is not None and state.reached is not None
        now = meets(state, job.accuracy) & (state.reached[0] < 0)
        counts = jnp.stack([state.nit, state.nfev])
        return state._replace(reached=select(now, counts, state.reached))


KEEPERS = Best(), Witness(), Suspect(), History(), Reached()


def keepers(job: Job) -> list[Keeper]:
    """The keepers that a job has."""
    return [keeper for keeper in KEEPERS if keeper.is_wanted(job)]

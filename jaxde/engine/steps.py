"""The pure transitions of one run. Bounds, budgets, NaNs and stopping are handled here, once."""

import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.fitness import Fitness, Population
from jaxde.core.protocol import Batch, Context, Phase
from jaxde.core.random import Stream, next_key
from jaxde.core.result import Result, Status
from jaxde.core.struct import select
from jaxde.engine import history
from jaxde.engine.job import Job
from jaxde.operators.repair import repair

_PLATEAU_GENERATIONS = 100  # how long `tol` waits for a second value to turn up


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
    asked: Asked | None


def phases(job: Job) -> tuple[Phase, ...]:
    """The first population, then the algorithm's own phases."""

    def ask(state: Any, ctx: Context) -> Batch:
        x = job.algorithm.sample(ctx)
        return Batch(x if job.x0 is None else lax.dynamic_update_slice(x, job.x0, (0, 0)))

    def tell(state: Any, population: Population, notes: Any, ctx: Context) -> Any:
        return job.algorithm.init(population, ctx)

    return Phase(ask, tell, generation=False), *job.algorithm.phases()


def progress(job: Job, state: State) -> Array:
    """The share of the budget that is spent."""
    shares = state.nfev / job.max_evals, state.nit / jnp.maximum(job.max_generations, 1)
    return jnp.maximum(*shares).astype(job.space.dtype)


def context(job: Job, state: State, label: str) -> Context:
    """What the algorithm sees. The label keeps the random numbers of each purpose apart."""
    rng = Stream(state.key, job.space.dtype, label)
    left = job.max_evals - state.nfev
    return Context(
        rng, job.space, progress(job, state), state.nit, state.nfev, left, state.best, job.tol
    )


def _worst(job: Job, shape: tuple[int, ...]) -> Fitness:
    zeros = jnp.zeros(shape, job.space.dtype)
    return Fitness(zeros, zeros if job.constrained else None).only(False)


def _entry(job: Job, state: State) -> dict[str, Array]:
    fitness = state.best.fitness
    entry = {"fun": fitness.value, "nfev": state.nfev, "nit": state.nit}
    if fitness.violation is not None:
        entry["violation"] = fitness.violation
    adaptive = job.algorithm.parameters(state.algorithm, context(job, state, "history"))
    return {name: jnp.asarray(value, job.space.dtype) for name, value in adaptive.items()} | entry


def initial(job: Job, key: Array, run: Array) -> State:
    """The state of run number ``run``, before anything is evaluated."""
    zero = jnp.zeros_like(job.max_evals)
    state = State(
        algorithm=None,
        key=jax.random.bits(jax.random.fold_in(key, run), (2,), jnp.uint32),
        phase=jnp.int32(0),
        nfev=zero,
        nit=zero,
        status=jnp.int32(Status.RUNNING),
        best=Population(job.space.low + job.space.width / 2, _worst(job, ())),
        witness=_worst(job, ()),
        history=None,
        reached=None if job.accuracy is None else jnp.full(2, -1, zero.dtype),
        asked=None,
    )

    def first() -> Any:
        ctx = context(job, state, "shapes")
        x = job.algorithm.sample(ctx)
        return job.algorithm.init(Population(x, _worst(job, x.shape[:1])), ctx)

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(first))
    state = state._replace(algorithm=blank)
    return state._replace(history=history.blank(_entry(job, state))) if job.history else state


def propose(job: Job, state: State, index: int) -> Batch:
    """The next batch of a phase: repaired, and cut to the budget."""
    ctx = context(job, state, "ask")
    batch = phases(job)[index].ask(state.algorithm, ctx)
    if not isinstance(batch, Batch):
        raise TypeError(f"ask must return a jaxde.Batch, not {type(batch).__name__}")
    chex.assert_shape(batch.x, (None, job.space.dim))
    rng = Stream(state.key, job.space.dtype, "repair")
    x = repair(job.algorithm.repair, rng, job.space, batch.x.astype(rng.dtype), batch.parents)
    size = jnp.minimum(len(x) if batch.size is None else batch.size, ctx.remaining)
    # Under vmap a run that has ended, or is in another phase, passes through here too.
    live = (state.status == Status.RUNNING) & (state.phase == index)
    size = jnp.where(live, jnp.minimum(size, len(x)), 0).astype(jnp.int32)
    # The barrier keeps XLA from building the trials again for each of their readers.
    return batch._replace(x=lax.optimization_barrier(x), size=size)


def absorb(
    job: Job, state: State, index: int, batch: Batch, fitness: Fitness, gradient: Any = None
) -> State:
    """The state after a batch has been evaluated."""
    phase, size = phases(job)[index], batch.size
    assert size is not None
    fitness = fitness.only(jnp.arange(len(batch.x), dtype=jnp.int32) < size)
    trials = Population(batch.x, lax.optimization_barrier(fitness))
    cost = size if gradient is None else 2 * size
    state = state._replace(nfev=state.nfev + cost, nit=state.nit + int(phase.generation))

    ctx = context(job, state, "tell")
    if phase.gradient:
        unknown = jnp.full_like(job.space.lower, jnp.nan)
        ctx = ctx._replace(gradient=unknown if gradient is None else gradient)
    told = phase.tell(state.algorithm, trials, batch.notes, ctx)
    leader = trials.best()
    state = state._replace(
        algorithm=jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), told, state.algorithm),
        best=select(leader.fitness < state.best.fitness, leader, state.best) if index else leader,
        witness=state.witness if index else fitness[size - 1],
    )

    ctx = context(job, state, "next")
    if state.history is not None:
        entries = history.record(state.history, _entry(job, state), ctx.progress, index == 0)
        state = state._replace(history=entries)
    if state.reached is not None:
        now = _meets(state, job.accuracy) & (state.reached[0] < 0)
        state = state._replace(
            reached=select(now, jnp.stack([state.nit, state.nfev]), state.reached)
        )
    following = jnp.int32(job.algorithm.phase(state.algorithm, ctx))
    return state._replace(
        key=next_key(state.key, state.nfev),
        phase=jnp.clip(1 + following, 1, len(phases(job)) - 1),
        status=_status(job, state, ctx),
    )


def _meets(state: State, value: Any) -> Array:
    return state.best.fitness.feasible & (state.best.fitness.value <= value)


def _status(job: Job, state: State, ctx: Context) -> Array:
    reasons = {
        Status.MAX_GENERATIONS: state.nit >= job.max_generations,
        Status.MAX_EVALS: state.nfev >= job.max_evals,
    }
    if job.tol is not None:
        # A population that starts on a plateau agrees without having converged.
        moved = (state.best.fitness < state.witness) | (state.nit >= _PLATEAU_GENERATIONS)
        reasons[Status.CONVERGED] = moved & job.algorithm.converged(state.algorithm, ctx)
    if job.target is not None:
        reasons[Status.TARGET] = _meets(state, job.target)
    return functools.reduce(
        lambda status, reason: jnp.where(reasons[reason], jnp.int32(reason), status),
        reasons,
        jnp.int32(Status.RUNNING),
    )


def result(job: Job, state: State) -> Result:
    """The result so far."""
    fitness = state.best.fitness
    entries = None if state.history is None else history.filled(state.history)
    if state.reached is not None:
        entries = {**(entries or {}), "reached": state.reached}
    return Result(
        x=job.space.unflatten(job.space.rounded(state.best.x)),
        fun=fitness.value,
        nfev=state.nfev,
        nit=state.nit,
        violation=jnp.zeros_like(fitness.value) if fitness.violation is None else fitness.violation,
        status=state.status,
        success=fitness.feasible & jnp.isfinite(fitness.value),
        history=entries,
    )

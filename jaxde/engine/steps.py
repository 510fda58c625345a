"""The pure transitions of one run. Bounds, budgets, NaNs and stopping are handled here, once."""

import functools
from types import ModuleType
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.backend.tracing import F, apart, inlined
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context, Phase
from jaxde.core.status import Status
from jaxde.core.types import AlgorithmState, Notes
from jaxde.engine import contract, warm
from jaxde.engine.job import Job, State, context, meets
from jaxde.engine.keepers import KEEPERS, Told, keepers
from jaxde.evaluate.ticket import Answer, Gradients, Ticket
from jaxde.numerics.control import barrier
from jaxde.numerics.random import Stream, next_key
from jaxde.numerics.rows import rows
from jaxde.operators.repair import repair

_PLATEAU_GENERATIONS = 100  # how long `tol` waits for a second value to turn up


def traced_for_job(transition: F) -> F:
    """Trace it apart from traces of the algorithm's earlier code, and inlined if that is ours."""

    @functools.wraps(transition)
    def wrapped(job: Job, *args: Any, **named: Any) -> Any:
        with apart(job.code):
            return inlined(transition, job.is_ours)(job, *args, **named)

    return cast(F, wrapped)


def phases(job: Job) -> tuple[Phase, ...]:
    """The first population, then the algorithm's own phases."""

    def sample(state: AlgorithmState, ctx: Context) -> Batch:
        x = job.algorithm.sample(ctx)
        if job.x0 is not None:
            x = job.x0 if len(job.x0) == len(x) else lax.dynamic_update_slice(x, job.x0, (0, 0))
        if job.warm:
            x = jnp.where(ctx.nfev > 0, warm.shaken(job.algorithm.members(state), len(x), ctx), x)
        return Batch(x)

    def init(
        state: AlgorithmState, population: Population, notes: Notes, ctx: Context
    ) -> AlgorithmState:
        return job.algorithm.init(population, ctx)

    return Phase(sample, init, generation=False), *job.algorithm.phases()


def shapes(job: Job) -> State:
    """The shapes and dtypes of a run's state. The job's leaves may be shapes too."""

    @traced_for_job
    def example(job: Job) -> State:
        count, word, worst = jnp.zeros_like(job.max_evals), jnp.int32(0), job.worst()
        best, key = Population(job.space.low, worst), jnp.zeros(2, jnp.uint32)
        state = State(None, key, word, count, count, word, best, worst, None, None)
        ctx = context(job, state, "shapes")
        first = job.algorithm.sample(ctx)
        members = Population(first, job.worst(first.shape[:1]))
        state = state._replace(algorithm=job.algorithm.init(members, ctx))
        for keeper in keepers(job):
            state = keeper.example(job, state)
        return state

    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), jax.eval_shape(example, job)
    )


def initial(form: State, key: Array | np.ndarray, xp: ModuleType = jnp) -> State:
    """A state of these shapes before anything is evaluated. Runs may lead the axes of the key."""

    def full(tree: object, value: float) -> Any:
        return jax.tree.map(lambda a: xp.full(a.shape, value, a.dtype), tree)

    # NumPy's zeros take no memory until they are written.
    state = jax.tree.map(lambda a: xp.zeros(key.shape[:-1] + a.shape, a.dtype), form)
    for keeper in KEEPERS:
        state = keeper.blank(state, full)
    return state._replace(key=key)


@traced_for_job
def ask(job: Job, state: State, index: int) -> Ticket:
    """The next batch of a phase, cut to the budget and repaired."""
    ctx, phase = context(job, state, "ask"), phases(job)[index]
    assert phase.ask is not None
    batch = phase.ask(state.algorithm, ctx)
    contract.check_batch(job, batch)
    left, gradients = ctx.remaining, None
    if wanted := int(phase.gradient):
        gradients = Gradients(wanted)
        if batch.sloped is not None:
            gradients = Gradients(wanted, due := batch.sloped & (left >= 2 * wanted))
            left -= jnp.where(due, wanted, 0)
    size = jnp.minimum(len(batch.x) if batch.size is None else batch.size, left)
    # Under vmap a run that has ended, or is in another phase, passes through here too.
    live = (state.status == Status.RUNNING) & (state.phase == index)
    size = jnp.where(live, jnp.minimum(size, len(batch.x)), 0).astype(jnp.int32)
    rng = Stream(state.key, job.space.dtype, "repair")
    x = repair(job.algorithm.repair, rng, job.space, batch.x.astype(rng.dtype), batch.parents)
    # The barrier keeps XLA from building the trials again for each of their readers.
    return Ticket(barrier(x), size, gradients, state.key, batch.notes)


@traced_for_job
def tell(job: Job, state: State, index: int, ticket: Ticket, answer: Answer) -> State:
    """The state after a batch has been evaluated."""
    phase, size, cost = phases(job)[index], ticket.size, ticket.size
    fitness = job.fitness.measured(answer.value, answer.violation).only(rows(len(ticket.x)) < size)
    trials = Population(ticket.x, barrier(fitness))
    first = index == 0 and state.nfev == 0  # a migrated run may draw a second first population
    if answer.gradient is not None and (wish := ticket.gradients):
        due = 1 if wish.due is None else wish.due.astype(size.dtype)
        cost += jnp.minimum(size, wish.rows) * due
    state = state._replace(nfev=state.nfev + cost, nit=state.nit + int(phase.generation))

    ctx = context(job, state, "tell")._replace(**_derivatives(answer, phase, job))
    told = _like(job, phase.tell(state.algorithm, trials, ticket.notes, ctx), state.algorithm)
    state = state._replace(algorithm=told, key=next_key(state.key, state.nfev))
    for keeper in keepers(job):
        state = keeper.after_batch(job, state, Told(trials, answer, size, first))
    state = _conclude(job, state, first)
    if index or not job.warm:
        return state
    room = job.max_evals - state.nfev >= 2 * len(ticket.x)
    again = first & room & warm.is_cramped(ticket.x, job.space)
    running = jnp.where(again & (state.status == Status.CONVERGED), Status.RUNNING, state.status)
    return state._replace(phase=jnp.where(again, 0, state.phase), status=running.astype(jnp.int32))


def _derivatives(answer: Answer, phase: Phase, job: Job) -> dict[str, Any]:
    residuals, gradient, jacobian = answer.residuals, answer.gradient, answer.jacobian
    if phase.gradient and gradient is None:
        gradient = jnp.full((int(phase.gradient), job.space.dim), jnp.nan, job.space.dtype)
        if residuals is not None:
            jacobian = jnp.repeat(gradient[:, None], residuals.shape[1], axis=1)
    if phase.gradient is True:
        gradient, jacobian = jax.tree.map(lambda a: a[0], (gradient, jacobian))
    return {"residuals": residuals, "gradient": gradient, "jacobian": jacobian}


@traced_for_job
def settle(job: Job, state: State, index: int) -> State:
    """The state after a phase that evaluates nothing."""
    phase = phases(job)[index]
    state = state._replace(nit=state.nit + int(phase.generation))
    told = phase.tell(state.algorithm, None, None, context(job, state, "settle"))
    return _conclude(job, state._replace(algorithm=_like(job, told, state.algorithm)), first=False)


def _like(job: Job, new: Any, old: Any) -> Any:
    new = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, old)
    contract.check_state(job, new, old)
    return new


def _conclude(job: Job, state: State, first: Array | bool) -> State:
    for keeper in keepers(job):
        state = keeper.after_step(job, state, first)
    ctx = context(job, state, "next")
    return state._replace(phase=_following(job, state, ctx), status=_status(job, state, ctx))


def _following(job: Job, state: State, ctx: Context) -> Array:
    if len(phases(job)) == 2:
        return jnp.int32(1)
    return jnp.clip(
        1 + jnp.int32(job.algorithm.phase(state.algorithm, ctx)), 1, len(phases(job)) - 1
    )


def with_phase(job: Job, state: State) -> State:
    """The state with its phase worked out afresh: it may come from another layout or release."""
    following = _following(job, state, context(job, state, "next"))
    return state._replace(phase=jnp.where(state.phase == 0, 0, following))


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
        reasons[Status.TARGET] = meets(state, job.target)
    return functools.reduce(
        lambda status, reason: jnp.where(reasons[reason], jnp.int32(reason), status),
        reasons,
        jnp.int32(Status.RUNNING),
    )

"""Ask and tell with one batch shape for all phases, for answers that come from outside."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend import layout
from jaxde.core.status import Status
from jaxde.engine import steps
from jaxde.engine.job import Job, State, context
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Answer, Ticket
from jaxde.numerics.control import either, when

T = TypeVar("T")


def heights(job: Job) -> set[int]:
    """The rows of each kind of batch, and those at which gradients are taken."""
    leaves, structure = jax.tree.flatten(job)
    kinds = tuple(jax.ShapeDtypeStruct(np.shape(a), a.dtype) for a in leaves)
    return set(_heights(structure, kinds, layout.current()))


@functools.lru_cache(maxsize=64)
def _heights(structure: Any, kinds: tuple[Any, ...], _: layout.Layout) -> list[int]:
    @steps.traced_for_job
    def every_batch(job: Job, state: State) -> list[Array]:
        ctx = context(job, state, "shapes")
        return [phase.ask(state.algorithm, ctx).x for phase in steps.phases(job)[1:] if phase.ask]

    job = structure.unflatten(kinds)
    later = jax.eval_shape(every_batch, job, steps.shapes(job))
    gradients = [int(phase.gradient) for phase in steps.phases(job) if phase.gradient]
    return [job.algorithm.population, *(x.shape[0] for x in later), *gradients]


def _by_phase(
    job: Job, fun: Callable[[int, State], T], state: State, live: Array | None = None
) -> T:
    """``fun(phase, state)``, where the phase is one that asks; the state itself if not live."""
    asking = [index for index, phase in enumerate(steps.phases(job)) if phase.ask]
    branches: list[Callable[[], Any]] = [functools.partial(fun, index, state) for index in asking]
    which = state.phase
    if asking[-1] >= len(asking):
        which = jnp.sum(jnp.array(asking) < state.phase, dtype=jnp.int32)
    if live is not None:
        which, branches = jnp.where(live, which, len(asking)), [*branches, lambda: state]
    return either(which, branches)


def ask_in(job: Job, rows: int, index: int, state: State) -> Ticket:
    """The ticket of this phase, padded to ``rows``."""
    x, size, *_ = steps.ask(job, state, index)
    return Ticket(jnp.pad(x, ((0, rows - len(x)), (0, 0)), mode="edge"), size)


def tell(
    job: Job, evaluator: Evaluator, state: State, asked: Ticket, outside: Answer | None
) -> State:
    """Tell the rows that were asked, if any count, with what came from outside."""
    # In lock step every phase is computed, and they had better share one evaluation.
    shared = layout.current().lock_step
    found = evaluator(asked._replace(key=state.key), job.space, outside) if shared else outside

    def tell_in(index: int, state: State) -> State:
        # Asking is pure, so the notes need no storing. XLA drops the trials, which are not read.
        ticket = steps.ask(job, state, index)
        x, part = jax.tree.map(lambda a: a[: len(ticket.x)], (asked.x, found))
        ticket = ticket._replace(x=x, size=asked.size)
        answer = (evaluator.differentiated if shared else evaluator)(ticket, job.space, part)
        return steps.tell(job, state, index, ticket, answer)

    state = steps.with_phase(job, state)
    state = _by_phase(job, tell_in, state, (state.status == Status.RUNNING) & (asked.size > 0))
    for index, phase in enumerate(steps.phases(job)):
        if phase.ask is None:
            due = (state.status == Status.RUNNING) & (state.phase == index)
            state = when(due, functools.partial(steps.settle, job, index=index), state)
    return state


def ask(job: Job, rows: int, state: State) -> Ticket:
    """The ticket of the state's own phase, padded to ``rows``."""
    return _by_phase(job, functools.partial(ask_in, job, rows), state)

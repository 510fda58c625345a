"""The search as one compiled loop that does not hold the objective, and asks Python for answers."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend import relay
from jaxde.backend.compiler import Staged, scratch_bytes
from jaxde.backend.layout import Layout
from jaxde.core.result import Status
from jaxde.engine import loop, steps
from jaxde.engine.job import Job, State
from jaxde.engine.packing import Packing
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Gradients, Outline, Ticket
from jaxde.numerics.control import barrier, when
from jaxde.runtime.compilation import state_packing
from jaxde.runtime.lanes import Lane
from jaxde.runtime.placement import Placement
from jaxde.runtime.turns import reply_packing
from jaxde.runtime.whole import as_step

PHASE, SIZE = 0, 1  # places in a question
_RUNNING, _UNANSWERED = np.int32(Status.RUNNING), np.int32(Status.INTERRUPTED)


class Question(NamedTuple):
    """A ticket without its notes. It travels as one array, in this order."""

    phase: Array | np.int32
    size: Array
    gradients: Gradients | None
    key: Array | None
    x: Array  # rounded, for a host
    allowed: Array | None = None  # the same with NaN for the barred points, if any can be

    @property
    def ticket(self) -> Ticket:
        """That ticket."""
        return Ticket(self.x, self.size, self.gradients, self.key)


class Exchange(NamedTuple):
    """The packings of one phase."""

    question: Packing
    reply: Packing  # the number of rows that count, and their answer

    @property
    def rows(self) -> int:
        """The height of its batch."""
        return self.question.example.x.shape[0]


class Relayed(NamedTuple):
    """The program, and what passes between it and Python."""

    step: Any
    states: Packing
    exchanges: tuple[Exchange, ...]
    scratch: int  # bytes

    def advance(self, shared: list[Any], lane: Lane, quota: float, line: relay.Line) -> None:
        """Move a lane on until it has spent the quota, or the line's server declines."""
        until, count = lane.nfev + quota, self.states.example.nfev.dtype.type
        while True:
            left = count(min(max(1, until - lane.nfev), 1e9))
            with line.open():
                lane.state, gauges = self.step(shared, (lane.state, left, line.number))
                lane.note(np.asarray(gauges))
            if not line.must_call_again():
                return


def _posed(job: Job, evaluator: Evaluator | None, index: int, ticket: Ticket) -> Question:
    phase = np.int32(index)
    if evaluator is None:
        return Question(phase, ticket.size, ticket.gradients, ticket.key, ticket.x)
    x = job.space.rounded(ticket.x)
    allowed = evaluator.for_host(x) if evaluator.guarded else None
    return Question(phase, ticket.size, None, None, x, allowed)


def _exchange(question: Question, outline: Outline) -> Exchange:
    form = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), question)
    carrier = np.dtype(np.float64 if form.x.dtype == np.float64 else np.int32)
    return Exchange(Packing(form, sys.maxsize, carrier), reply_packing(form.ticket, outline))


def relayed(
    shapes: tuple[Job, Evaluator | None],
    shared: Packing,
    placement: Placement,
    layout: Layout,
    outline: Outline,
    long_sums: bool = False,
    meanwhile: Callable[[Relayed], object] = id,
) -> Relayed:
    """Compile it, and call ``meanwhile`` while XLA does.

    Without an evaluator among the shapes, the answer that arrives is complete.
    """
    states, exchanges = state_packing(shapes[0], layout), {}

    def advance(
        job: Job, evaluator: Evaluator | None, state: State, quota: Array, line: Array
    ) -> State:
        def answered(index: int, state: State, ticket: Ticket) -> State:
            question = _posed(job, evaluator, index, ticket)
            exchanges[index] = out, back = _exchange(question, outline)
            found, reply = relay.ask(line, *out.pack(question), *back.shapes)

            if evaluator is None:  # only an error leaves it unanswered, and the state is dropped
                state = steps.tell(job, state, index, ticket, barrier(back.unpack([reply])[1]))
                return state._replace(status=jnp.where(found, state.status, _UNANSWERED))

            def told(state: State) -> State:
                size, outside = back.unpack([reply])
                asked = ticket._replace(size=size)
                return steps.tell(job, state, index, asked, evaluator(asked, job.space, outside))

            # Telling sets the status anew. Without that, this one ends the loop.
            return when(found, told, state._replace(status=jnp.int32(_UNANSWERED)))

        state = loop.repeat(job, answered, state, quota)
        return state._replace(status=jnp.where(state.status == _UNANSWERED, _RUNNING, state.status))

    lane = as_step(advance, shared, states, placement, jax.ShapeDtypeStruct((1,), np.int32))
    build = Staged(*lane, layout).lowered(long_sums=long_sums)
    known = Relayed(None, states, tuple(exchanges[index] for index in sorted(exchanges)), 0)
    with ThreadPoolExecutor(1) as pool:
        built = pool.submit(build)
        meanwhile(known)
    return known._replace(step=built.result(), scratch=scratch_bytes(built.result()))

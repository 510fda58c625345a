"""The search as a compiled loop that does not hold the objective, and asks Python for answers."""

import functools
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
from jaxde.runtime.lanes import Lane, as_step
from jaxde.runtime.messages import for_host, reply_packing
from jaxde.runtime.placement import Placement

_RUNNING, _UNANSWERED = np.int32(Status.RUNNING), np.int32(Status.INTERRUPTED)


class Question(NamedTuple):
    """A ticket without its notes. It travels as one array, in this order."""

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
    """The loop of each phase, and what passes between those and Python."""

    programs: tuple[Any, ...]
    states: Packing
    exchanges: tuple[Exchange, ...]
    can_wait: bool  # whether a batch that gets no answer leaves the state as it was
    scratch: int = 0  # bytes

    def advance(self, shared: list[Any], lane: Lane, quota: float, line: relay.Line) -> None:
        """Move a lane on until it has spent the quota, or the line's server declines."""
        until, count = lane.nfev + max(1, quota), self.states.example.nfev.dtype.type
        while True:
            left, phase = count(min(max(1, until - lane.nfev), 1e9)), lane.phase
            with line.open():
                state, gauges = self.programs[phase](shared, (lane.state, left, line.number))
                gauges = np.asarray(gauges)
            if not self.can_wait:
                line.check()
            lane.state, lane.phase = state, int(gauges[-1])
            lane.note(gauges)
            goes_on = lane.phase != phase and lane.progress < 1 and lane.nfev < until
            if not (line.must_call_again() or goes_on):
                return


def _posed(job: Job, evaluator: Evaluator | None, ticket: Ticket) -> Question:
    if evaluator is None:
        return Question(ticket.size, ticket.gradients, ticket.key, ticket.x)
    return Question(ticket.size, None, None, *for_host(job.space, evaluator, ticket.x))


def _exchange(question: Question, outline: Outline) -> Exchange:
    form = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), question)
    carrier = np.dtype(np.float64 if form.x.dtype == np.float64 else np.int32)
    return Exchange(Packing(form, sys.maxsize, carrier), reply_packing(form.ticket, outline))


def _step(
    job: Job, evaluator: Evaluator | None, answered: Callable[..., Any], index: int, state: State
) -> State:
    """``answered(question)`` gives whether a reply has come, and that reply."""
    ticket = steps.ask(job, state, index)
    found, reply = answered(_posed(job, evaluator, ticket))
    if evaluator is None:  # only an error leaves it unanswered, and the state is then dropped
        state = steps.tell(job, state, index, ticket, barrier(reply[1]))
        return state._replace(status=jnp.where(found, state.status, _UNANSWERED))

    def told(state: State) -> State:
        size, outside = reply
        asked = ticket._replace(size=size)
        return steps.tell(job, state, index, asked, evaluator(asked, job.space, outside))

    # Telling sets the status anew. Without that, this one ends the loop.
    return when(found, told, state._replace(status=jnp.int32(_UNANSWERED)))


def relayed(
    shapes: tuple[Job, Evaluator | None],
    shared: Packing,
    placement: Placement,
    layout: Layout,
    outline: Outline,
    long_sums: bool = False,
    meanwhile: Callable[[Relayed], object] = id,
) -> Relayed:
    """For the first population and one phase. XLA compiles each while Python goes on.

    Without an evaluator among the shapes, the answer that arrives is complete.
    """
    states, exchanges = state_packing(shapes[0], layout), {}

    def advance(
        index: int, job: Job, evaluator: Evaluator | None, state: State, quota: Array, line: Array
    ) -> State:
        def answered(question: Question) -> tuple[Array, Any]:
            exchanges[index] = out, back = _exchange(question, outline)
            found, reply = relay.ask(line, *out.pack(question), *back.shapes)
            return found, back.unpack([reply])

        step = functools.partial(_step, job, evaluator, answered)
        last = loop.run_phase(step, loop.until(state, quota), state, index)
        return last._replace(status=jnp.where(last.status == _UNANSWERED, _RUNNING, last.status))

    def lowered(index: int) -> Callable[[], Any]:
        line = jax.ShapeDtypeStruct((1,), np.int32)
        lane = as_step(functools.partial(advance, index), shared, states, placement, line)
        return Staged(*lane, layout).lowered(long_sums=long_sums)

    with ThreadPoolExecutor(2) as pool:
        built = [pool.submit(lowered(index)) for index in (1, 0)][::-1]  # the longer one first
        meanwhile(known := Relayed((), states, (exchanges[0], exchanges[1]), shapes[1] is not None))
    programs = tuple(each.result() for each in built)
    return known._replace(programs=programs, scratch=max(map(scratch_bytes, programs)))

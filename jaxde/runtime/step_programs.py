"""The search compiled for one batch at a time: it is told an answer, and asks again.

Each array that goes in or out of a call costs a microsecond or two, and one that Python makes or
reads ten. So the answer arrives as one array, the reply, and all that Python needs leaves as one,
the news.
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.compile import Compiler, scratch_bytes
from jaxde.backend.kernels import fused
from jaxde.backend.packing import Packing
from jaxde.engine import exchange, steps
from jaxde.engine.job import Job, State, carrier
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Answer, Outline, Ticket
from jaxde.numerics.control import barrier, when
from jaxde.runtime.runner import gauges

SIZE, PHASE, POINTS = 3, 4, 5  # places in the news, after the gauges
_JOINED = 4096  # entries, up to which the arrays of a state or a ticket travel as one

Packed = list[Any]


class Step(NamedTuple):
    """``executable(shared, (state, ticket, [reply]))`` gives the next state, ticket and news."""

    executable: Any
    tickets: Packing
    replies: Packing  # of the number of rows that count, and their answer

    @property
    def rows(self) -> int:
        """The height of its batch."""
        return self.tickets.example.x.shape[0]

    def reply(self, answer: Answer) -> np.ndarray:
        """The answer to the leading rows, packed."""
        (kind,), count = self.replies.shapes, len(answer.value)
        reply = np.zeros(kind.shape, kind.dtype)
        reply[0] = count
        if answer.violation is None and reply.dtype == answer.value.dtype:
            reply[1 : 1 + answer.value.size] = answer.value.ravel()
        else:  # the parts of an unpacked answer are views of the array
            self.replies.unpack([reply])[1].filled(slice(count), answer)
        return reply

    def nothing(self) -> tuple[Packed, Packed]:
        """A ticket and a reply with which it tells nothing, and only asks."""
        ticket = [np.zeros(a.shape, a.dtype) for a in self.tickets.shapes]
        return ticket, [np.full(a.shape, -1, a.dtype) for a in self.replies.shapes]


class Steps(NamedTuple):
    """The programs of a job. The two are one where every phase has the same."""

    first: Step  # for the first population
    later: Step
    states: Packing
    scratch: int

    def of(self, phase: float) -> Step:
        """The step that serves a phase."""
        return self.later if phase else self.first


def _news(job: Job, evaluator: Evaluator, state: State, asked: Ticket) -> Array:
    """It ends with the points, rounded, and with NaN for those that a constraint bars."""
    x = evaluator.for_host(job.space.rounded(asked.x))
    parts = [*gauges(job, state), asked.size, state.phase, x]
    return jnp.concatenate([jnp.ravel(part).astype(job.space.dtype) for part in parts])


def _compile_step(compile: Compiler, states: Packing, outline: Outline, index: int | None) -> Step:
    """The step of the phase with this index, or without one of every phase."""
    shared, forms = compile.shared, []
    rows = max(exchange.heights(shared.example[0])) if index is None else 0

    def packing(ticket: Ticket) -> Packing:
        return Packing(ticket, _JOINED, ticket.x.dtype if ticket.x.dtype == np.float64 else None)

    @jax.jit  # which keeps the trace that shows the ticket's shapes
    @fused
    def ask(given: tuple[Packed, State]) -> tuple[Packed, Array]:
        (job, evaluator), state = shared.unpack(given[0]), given[1]
        asked = exchange.ask(job, rows, state) if index is None else steps.ask(job, state, index)
        forms.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), asked))
        return packing(asked).pack(barrier(asked)), _news(job, evaluator, state, asked)

    ask.eval_shape((shared.shapes, states.example))
    form, tickets = forms[0], packing(forms[0])
    replies = Packing((form.size, outline.shapes(form)), sys.maxsize, form.x.dtype)

    @fused
    def tell(given: tuple[Packed, ...]) -> tuple[Packed, State]:
        packings = shared, states, tickets, replies
        (job, evaluator), state, asked, (size, outside) = map(Packing.unpack, packings, given)
        asked = asked._replace(size=size)

        def told(state: State) -> State:
            assert index is not None
            answer = evaluator(asked, job.space, outside)
            return barrier(steps.tell(job, state, index, asked, answer))

        if index is None:
            state = exchange.tell(job, evaluator, state, asked, outside)
        else:
            state = when(size >= 0, told, state)
        return states.pack(state), state

    def step(common: Packed, own: tuple[Packed, ...]) -> tuple[Packed, Packed, Array]:
        packed, state = tell((common, *own))
        ticket, news = ask((common, state))
        return packed, ticket, news

    return Step(compile(step, (states.shapes, tickets.shapes, replies.shapes)), tickets, replies)


def compile_steps(compile: Compiler, outline: Outline) -> Steps:
    """The programs of a job whose answers from outside have this outline."""
    job = compile.shared.example[0]
    form = steps.shapes(job)
    states = Packing(form, _JOINED, carrier(form))
    if job.is_ours and len(steps.phases(job)) == 2:
        first, later = (_compile_step(compile, states, outline, index) for index in (0, 1))
    else:  # a user's notes may be no arrays, so the ticket cannot keep them
        first = later = _compile_step(compile, states, outline, None)
    return Steps(first, later, states, scratch_bytes(first.executable))

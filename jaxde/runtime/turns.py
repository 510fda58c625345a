"""The search compiled for one batch at a time: it is told an answer, and asks again.

Each array that goes in or out of a call costs a microsecond or two, and one that Python makes or
reads ten. So the answer arrives as one array, and all that Python needs leaves as one.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde.backend.compiler import Staged, scratch_bytes, tracing
from jaxde.backend.kernels import fused
from jaxde.backend.layout import Layout
from jaxde.core import capacity
from jaxde.engine import exchange, steps
from jaxde.engine.job import Job, State
from jaxde.engine.packing import Packing
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Outline, Ticket
from jaxde.numerics.control import barrier, when
from jaxde.runtime.compilation import JOINED_STATE, for_lane, state_packing
from jaxde.runtime.lanes import gauge
from jaxde.runtime.messages import for_host, reply_packing
from jaxde.runtime.placement import Placement

SIZE, PHASE, POINTS = 2, 3, 4  # places in the news, after the gauge

Packed = list[Any]
Stepped = tuple[Packed, Packed, Any]


class Turn(NamedTuple):
    """The program of a phase."""

    program: Any
    tickets: Packing
    given: Packing

    def step(self, shared: Packed, state: Packed, ticket: Packed, given: Packed) -> Stepped:
        """The next state, its ticket, and the news, which ends with the points ``for_host``."""
        return self.program(shared, (state, ticket, given))

    def begin(self, shared: Packed, state: Packed, runs: tuple[int, ...]) -> Stepped:
        """The same with nothing to tell."""
        fills = (self.tickets, 0), (self.given, -1)
        nothing = ([np.full(runs + a.shape, fill, a.dtype) for a in p.shapes] for p, fill in fills)
        return self.step(shared, state, *nothing)

    @property
    def rows(self) -> int:
        """The height of its batch."""
        return self.tickets.example.x.shape[0]


class Turns(NamedTuple):
    """One for the first population and one for what follows; or one for every phase."""

    each: list[Turn]
    states: Packing
    scratch: int  # bytes

    def of(self, phase: ArrayLike) -> Turn:
        """The one that serves a phase."""
        return self.each[-1 if phase else 0]


def _asking(
    shared: Packing, states: Packing, layout: Layout, index: int | None
) -> tuple[Any, Packing]:
    """``ask((shared, state))`` for this phase, or for any, and its ticket's packing."""
    rows, tickets = max(exchange.heights(shared.example[0])) if index is None else 0, []

    @jax.jit  # which keeps the trace that shows the ticket's shapes
    @fused
    def ask(given: tuple[Packed, State]) -> tuple[Packed, Array]:
        (job, evaluator), state = shared.unpack(given[0]), given[1]
        asked = exchange.ask(job, rows, state) if index is None else steps.ask(job, state, index)
        form = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), asked)
        whole = asked.x.dtype if asked.x.dtype == np.float64 else None
        tickets.append(Packing(form, layout.cpu * JOINED_STATE, whole))
        return tickets[-1].pack(barrier(asked)), _news(job, evaluator, state, asked)

    with tracing(layout):
        ask.eval_shape((shared.shapes, states.example))
    return ask, tickets[0]


def _telling(
    shared: Packing, parts: tuple[Packing, ...], index: int | None, ask: Any
) -> Callable[[Packed, Any], Stepped]:
    """The step, for the packings of a state, a ticket and a reply. A size of -1 tells nothing."""

    @fused
    def tell(arguments: tuple[Packed, ...]) -> tuple[Packed, State]:
        (job, evaluator), state, asked, (size, outside) = map(
            Packing.unpack, (shared, *parts), arguments
        )
        asked = asked._replace(size=size)
        if index is None:
            state = exchange.tell(job, evaluator, state, asked, outside)
            return parts[0].pack(state), state

        def told(state: State) -> State:
            answer = evaluator(asked, job.space, outside)
            return barrier(steps.tell(job, state, index, asked, answer))

        state = when(size >= 0, told, state)
        return parts[0].pack(state), state

    def step(common: Packed, own: tuple[Packed, ...]) -> Stepped:
        packed, state = tell((common, *own))
        ticket, news = ask((common, state))
        return packed, ticket, news

    return step


def _news(job: Job, evaluator: Evaluator, state: State, asked: Ticket) -> Array:
    parts = [*gauge(job, state), asked.size, state.phase, *for_host(job.space, evaluator, asked.x)]
    return jnp.concatenate([jnp.ravel(part).astype(job.space.dtype) for part in parts])


def turns(
    shapes: tuple[Job, Evaluator],
    shared: Packing,
    placement: Placement,
    layout: Layout,
    outline: Outline,
) -> Turns:
    """Compile them. Each goes to another thread while the next is traced."""
    job, states = shapes[0], state_packing(shapes[0], layout)
    # A user's notes may be no arrays, and runs that share a call may be in different phases.
    apart = job.is_ours and len(steps.phases(job)) == 2 and not placement.stacked
    with ThreadPoolExecutor(capacity.cores()) as pool:

        def begun(index: int | None) -> Turn:
            ask, tickets = _asking(shared, states, layout, index)
            parts = states, tickets, reply_packing(tickets.example, outline)
            step, own = _telling(shared, parts, index, ask), tuple(part.shapes for part in parts)
            staged = Staged(*for_lane(step, shared, own, placement), layout)
            return Turn(pool.submit(staged.lowered(placement.optimise)), *parts[1:])

        each = [begun(1), begun(0)][::-1] if apart else [begun(None)]  # the longer one first
        each = [turn._replace(program=turn.program.result()) for turn in each]
    return Turns(each, states, scratch_bytes(each[0].program))

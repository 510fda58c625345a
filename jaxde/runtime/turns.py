"""The search compiled for one batch at a time: one program asks, and another is told.

They do not hold the objective, so a new one leaves them as they are. Each array that goes in or out
of a call costs a microsecond or two, and one that Python makes or reads ten. So the answer arrives
as one array, and all that Python needs leaves as one.
"""

import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde.backend.compiler import Lowered, scratch_bytes
from jaxde.backend.kernels import fused
from jaxde.backend.layout import Layout
from jaxde.core import capacity
from jaxde.engine import exchange, steps
from jaxde.engine.job import Job, State
from jaxde.engine.packing import Packing
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Outline, Ticket
from jaxde.numerics.control import barrier
from jaxde.runtime.compilation import for_lane
from jaxde.runtime.lanes import gauge
from jaxde.runtime.placement import Placement

_JOINED = 2048  # entries. Every batch is a call, so joining pays until the copying costs more
SIZE, PHASE, POINTS = 2, 3, 4  # places in the news, after the gauge


class Turn(NamedTuple):
    """``ask(shared, state)`` gives a ticket and the news; ``tell(shared, (state, ticket, given))``.

    ``given`` holds the rows that count, and their answer. For a host the news ends with the points,
    and then the same with NaN for the barred ones, if any can be.
    """

    ask: Any
    tell: Any
    tickets: Packing
    given: Packing

    @property
    def rows(self) -> int:
        """The height of its batch."""
        return self.tickets.example.x.shape[0]


class Turns(NamedTuple):
    """One for the first population and one for what follows; or one for every phase."""

    each: list[Turn]
    states: Packing
    layout: Layout
    scratch: int  # bytes, if they hold functions of the user's

    def of(self, phase: ArrayLike) -> Turn:
        """The one that serves a phase."""
        return self.each[-1 if phase else 0]


class _Builder:
    """Without an evaluator among the shapes, the answer that arrives is complete."""

    def __init__(self, shared: Packing, placement: Placement, layout: Layout) -> None:
        self.shared, self.placement, self.layout = shared, placement, layout
        self.job: Job = shared.example[0]
        self.states = Packing(steps.shapes(self.job), layout.cpu * _JOINED)

    def _lowered(self, fun: Callable[..., Any], *parts: Packing) -> Lowered:
        def step(arguments: tuple[list[Array], ...]) -> Any:
            (job, evaluator), *own = map(Packing.unpack, (self.shared, *parts), arguments)
            return fun(job, evaluator, *own)

        own = tuple(part.shapes for part in parts)
        lane = for_lane(lambda a, b: fused(step)((a, *b)), self.shared, own, self.placement)
        return Lowered(*lane, self.layout)

    def asking(self, index: int | None) -> tuple[Lowered, Packing]:
        """For this phase, or for any. Also gives the packing of its ticket."""
        dtype, tickets = self.job.space.dtype, []
        rows = max(exchange.heights(self.job)) if index is None else 0

        def ask(job: Job, evaluator: Evaluator | None, state: State) -> tuple[list[Array], Array]:
            asked = (
                exchange.ask(job, rows, state) if index is None else steps.ask(job, state, index)
            )
            form = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), asked)
            carrier = dtype if dtype == np.float64 else None
            tickets.append(Packing(form, self.layout.cpu * _JOINED, carrier))
            return tickets[-1].pack(barrier(asked)), _news(job, evaluator, state, asked)

        return self._lowered(ask, self.states), tickets[-1]

    def telling(self, index: int | None, tickets: Packing, given: Packing) -> Lowered:
        """The same."""

        def tell(
            job: Job, evaluator: Evaluator | None, state: State, asked: Ticket, told: Any
        ) -> list[Array]:
            asked, outside = asked._replace(size=told[0]), told[1]

            if index is None:
                assert evaluator is not None
                return self.states.pack(exchange.tell(job, evaluator, state, asked, outside))
            answer = outside if evaluator is None else evaluator(asked, job.space, outside)
            return self.states.pack(barrier(steps.tell(job, state, index, asked, answer)))

        return self._lowered(tell, self.states, tickets, given)


def _news(job: Job, evaluator: Evaluator | None, state: State, asked: Ticket) -> Array:
    parts = [*gauge(job, state), asked.size, state.phase]
    if evaluator is not None:
        x = job.space.rounded(asked.x)
        parts += [x, evaluator.for_host(x)] if evaluator.guarded else [x]
    return jnp.concatenate([jnp.ravel(part).astype(job.space.dtype) for part in parts])


def turns(
    shapes: tuple[Job, Evaluator | None],
    shared: Packing,
    placement: Placement,
    layout: Layout,
    outline: Outline,
    long_sums: bool = False,
) -> Turns:
    """Compile them. Each goes to another thread while the next is traced."""
    job, builder = shapes[0], _Builder(shared, placement, layout)
    # A user's notes may be no arrays, and runs that share a call may be in different phases.
    apart = job.is_ours and len(steps.phases(job)) == 2 and not placement.stacked
    with ThreadPoolExecutor(capacity.cores()) as pool:

        def begun(lowered: Lowered) -> Future[Any]:
            return pool.submit(lowered.compiled, placement.optimise, long_sums=long_sums)

        def turn(index: int | None) -> Turn:
            ask, tickets = builder.asking(index)
            asking, ticket = begun(ask), tickets.example
            given = Packing((ticket.size, outline.shapes(ticket)), sys.maxsize, job.space.dtype)
            return Turn(asking, begun(builder.telling(index, tickets, given)), tickets, given)

        each = [turn(1), turn(0)][::-1] if apart else [turn(None)]
        each = [a._replace(ask=a.ask.result(), tell=a.tell.result()) for a in each]
    holds = shapes[1] is not None and shapes[1].functions
    return Turns(each, builder.states, layout, scratch_bytes(each[0].tell) if holds else 0)

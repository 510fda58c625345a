"""The search compiled for one batch at a time: it is told an answer, and asks again.

It does not hold the objective, so a new one leaves it as it is. Each array that goes in or out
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

from jaxde.backend.compiler import Staged, scratch_bytes, tracing
from jaxde.backend.kernels import fused
from jaxde.backend.layout import Layout
from jaxde.core import capacity
from jaxde.engine import exchange, steps
from jaxde.engine.job import Job, State, carrier
from jaxde.engine.packing import Packing
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Outline, Ticket
from jaxde.numerics.control import barrier, when
from jaxde.runtime.compilation import for_lane
from jaxde.runtime.lanes import gauge
from jaxde.runtime.placement import Placement

_JOINED = 4096  # entries. Every batch is a call, so joining pays until the copying costs more
SIZE, PHASE, POINTS = 2, 3, 4  # places in the news, after the gauge

Packed = list[Any]
Stepped = tuple[Packed, Packed, Any]


class Turn(NamedTuple):
    """The programs of a phase. If it has none to ``ask``, the one that is told does that too."""

    ask: Any
    tell: Any
    tickets: Packing
    given: Packing  # the number of rows that count, and their answer

    def step(self, shared: Packed, state: Packed, ticket: Packed, given: Packed) -> Stepped:
        """The next state, its ticket, and the news.

        For a host the news ends with the points, and then the same with NaN for the barred ones,
        if any can be.
        """
        found = self.tell(shared, (state, ticket, given))
        return found if self.ask is None else self.begin(shared, found)

    def begin(self, shared: Packed, state: Packed, runs: tuple[int, ...] = ()) -> Stepped:
        """The same with nothing to tell."""
        if self.ask is not None:
            ticket, news = self.ask(shared, state)
            return state, ticket, news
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
    layout: Layout
    scratch: int  # bytes, if they hold functions of the user's

    def of(self, phase: ArrayLike) -> Turn:
        """The one that serves a phase."""
        return self.each[-1 if phase else 0]


class _Builder:
    """Without an evaluator among the shapes, the answer that arrives is complete.

    Asking is then a program of its own: such a job is short, and two compile and load side by side.
    For a host it is joined to telling, which saves a call in every step.
    """

    def __init__(self, shared: Packing, placement: Placement, layout: Layout) -> None:
        self.shared, self.placement, self.layout = shared, placement, layout
        self.job: Job = shared.example[0]
        self.joined = shared.example[1] is not None
        form = steps.shapes(self.job)
        self.states = Packing(form, layout.cpu * _JOINED, carrier(form))

    def _staged(self, fun: Callable[[Packed, Any], Any], own: object) -> Staged:
        return Staged(*for_lane(fun, self.shared, own, self.placement), self.layout)

    def asking(self, index: int | None) -> tuple[Any, Packing]:
        """For this phase, or for any: staged, or jitted to be joined. And its ticket's packing."""
        dtype, tickets = self.job.space.dtype, []
        rows = max(exchange.heights(self.job)) if index is None else 0

        @fused
        def ask(given: tuple[Packed, Any]) -> tuple[Packed, Array]:
            job, evaluator = self.shared.unpack(given[0])
            state = given[1] if self.joined else self.states.unpack(given[1])
            asked = (
                exchange.ask(job, rows, state) if index is None else steps.ask(job, state, index)
            )
            form = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), asked)
            whole = dtype if dtype == np.float64 else None
            tickets.append(Packing(form, self.layout.cpu * _JOINED, whole))
            return tickets[-1].pack(barrier(asked)), _news(job, evaluator, state, asked)

        if not self.joined:
            return self._staged(lambda *given: ask(given), self.states.shapes), tickets[0]
        jitted = jax.jit(ask)  # which keeps the trace that shows the ticket's shapes
        with tracing(self.layout):
            jitted.eval_shape((self.shared.shapes, self.states.example))
        return jitted, tickets[0]

    def telling(self, index: int | None, tickets: Packing, given: Packing, ask: Any) -> Staged:
        """The same. A size of -1 tells nothing to one that is joined."""
        parts = self.states, tickets, given

        @fused
        def tell(arguments: tuple[Packed, ...]) -> tuple[Packed, State | None]:
            (job, evaluator), state, asked, (size, outside) = map(
                Packing.unpack, (self.shared, *parts), arguments
            )
            asked = asked._replace(size=size)

            def told(state: State) -> State:
                if index is None:
                    return exchange.tell(job, evaluator, state, asked, outside)
                answer = outside if evaluator is None else evaluator(asked, job.space, outside)
                return barrier(steps.tell(job, state, index, asked, answer))

            unsure = self.joined and index is not None  # the exchange looks at the size itself
            state = when(size >= 0, told, state) if unsure else told(state)
            return self.states.pack(state), state if self.joined else None

        def step(shared: Packed, own: tuple[Packed, ...]) -> Any:
            packed, state = tell((shared, *own))
            return (packed, *ask((shared, state))) if self.joined else packed

        return self._staged(step, tuple(part.shapes for part in parts))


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

        def begun(staged: Staged) -> Future[Any]:
            return pool.submit(staged.lowered(placement.optimise, long_sums=long_sums))

        def turn(index: int | None) -> Turn:
            ask, tickets = builder.asking(index)
            ticket = tickets.example
            given = Packing((ticket.size, outline.shapes(ticket)), sys.maxsize, job.space.dtype)
            tell = begun(builder.telling(index, tickets, given, ask))  # the longer one first
            return Turn(None if builder.joined else begun(ask), tell, tickets, given)

        each = [turn(1), turn(0)][::-1] if apart else [turn(None)]
        each = [a._replace(ask=a.ask and a.ask.result(), tell=a.tell.result()) for a in each]
    holds = shapes[1] is not None and shapes[1].functions
    return Turns(each, builder.states, layout, scratch_bytes(each[0].tell) if holds else 0)

"""A short search in two programs that take turns: the search's own step, and the objective.

The first is slow to compile, and serves every objective. Each batch then costs three calls.
"""

import functools
import math
from typing import Any

import numpy as np
from jax import Array

from jaxde.backend.compiler import Staged, scratch_bytes
from jaxde.backend.jaxprs import SHORT_SUM
from jaxde.backend.kernels import fused
from jaxde.backend.layout import Layout
from jaxde.core.space import Space
from jaxde.engine.job import Job
from jaxde.engine.packing import Packing
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Outline
from jaxde.numerics.control import barrier
from jaxde.runtime.compilation import compiled, for_lane, require_room
from jaxde.runtime.lanes import Lane, Runner
from jaxde.runtime.placement import Placement
from jaxde.runtime.turns import Turns, turns


def _answering(
    shapes: tuple[Space, Evaluator],
    shared: Packing,
    placement: Placement,
    layout: Layout,
    long_sums: bool,
    *packings: tuple[Packing, Packing],
) -> list[Any]:
    """For each turn a program from its ticket to its answer, and that program's scratch bytes."""

    def answer(tickets: Packing, given: Packing, arguments: tuple[list[Array], ...]) -> list[Array]:
        (space, evaluator), ticket = barrier(
            (shared.unpack(arguments[0]), tickets.unpack(arguments[1]))
        )
        return given.pack((ticket.size, barrier(evaluator(ticket, space))))

    def program(tickets: Packing, given: Packing) -> Any:
        step = fused(functools.partial(answer, tickets, given))
        lane = for_lane(lambda *arguments: step(arguments), shared, tickets.shapes, placement)
        executable = Staged(*lane, layout).lowered(long_sums=long_sums)()
        return executable, scratch_bytes(executable)

    return [program(*pair) for pair in packings]


class SplitRunner(Runner):
    """For one run on a CPU. It gives the very result of ``WholeRunner``."""

    def compile(self, job: Job) -> None:
        evaluator, placement, wanted = self.evaluator, self.placement, job.takes_gradients
        layout = placement.layout(job.space.dim, on_host=False)._replace(stepwise=True)
        outline = Outline(
            evaluator.constrained, evaluator.residuals, wanted and evaluator.differentiable()
        )
        # The programs need the options that one loop would get, or they could round differently.
        long_sums = evaluator.has_long_sums(wanted) or job.space.dim**2 > SHORT_SUM
        options: tuple[Any, ...] = placement, layout, outline, long_sums
        self.compiled, self._job = compiled(turns, (job, None), *options)
        self._turns: Turns = self.compiled.programs
        self.states, each = self._turns.states, self._turns.each
        options = placement, self._turns.layout, long_sums
        options += tuple((turn.tickets, turn.given) for turn in each)
        answering, self._data = compiled(
            _answering, (job.space, evaluator), *options, derivatives=wanted
        )
        self._answers, sizes = zip(*answering.programs, strict=True)
        for turn, size in zip(each, sizes, strict=True):
            require_room(size, evaluator.chunk or turn.rows)

    def advance(self, lane: Lane, quota: float, deadline: float = math.inf) -> None:
        job, state, until = self._job, self.packed(lane), lane.nfev + quota
        following = self.state(lane).phase[0]
        while True:
            turn, answer = self._turns.each[phase := int(following)], self._answers[phase]
            state, ticket, news = turn.begin(job, state)
            while following == phase:
                state, ticket, news = turn.step(job, state, ticket, answer(self._data, ticket))
                progress, nfev, _, following = np.asarray(news).tolist()
                if progress == 1 or nfev >= until:
                    lane.state, lane.progress, lane.nfev = state, progress, nfev
                    return

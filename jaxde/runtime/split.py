"""A short search whose own loop calls on a separate program for the objective.

The first is slow to compile, and serves every objective. Each batch then costs a call from Python.
"""

import contextlib
import functools
import math
from typing import Any

import numpy as np
from jax import Array

from jaxde.backend import inline, relay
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
from jaxde.runtime.compilation import Compiled, compiled, for_lane
from jaxde.runtime.lanes import Lane, Runner
from jaxde.runtime.placement import Placement
from jaxde.runtime.relayed import Exchange, Relayed, relayed


def _answering(
    shapes: tuple[Space, Evaluator],
    shared: Packing,
    placement: Placement,
    layout: Layout,
    long_sums: bool,
    *exchanges: Exchange,
) -> list[Any]:
    """For each phase a program from its question to the reply, and that program's scratch bytes."""

    def program(exchange: Exchange) -> Any:
        @fused
        def answer(arguments: tuple[list[Array], ...]) -> list[Array]:
            (space, evaluator), ticket = barrier(
                (shared.unpack(arguments[0]), exchange.question.unpack(arguments[1]).ticket)
            )
            return exchange.reply.pack((ticket.size, barrier(evaluator(ticket, space))))

        lane = for_lane(lambda *both: answer(both), shared, exchange.question.shapes, placement)
        executable = Staged(*lane, layout).lowered(long_sums=long_sums)()
        return executable, scratch_bytes(executable)

    return [*map(program, exchanges)]


class SplitRunner(Runner):
    """For one run on a CPU. It gives the very result of ``WholeRunner``."""

    def compile(self, job: Job) -> None:
        evaluator, placement, wanted = self.evaluator, self.placement, job.takes_gradients
        layout = placement.layout(job.space.dim, on_host=False)
        apart = layout._replace(piecewise=True)
        outline = Outline(
            evaluator.constrained, evaluator.residuals, wanted and evaluator.differentiable()
        )
        # The programs need the options that one loop would get, or they could round differently.
        long_sums = evaluator.has_long_sums(wanted) or job.space.dim**2 > SHORT_SUM
        inner = placement._replace(devices=(inline.inner(),))

        @functools.cache
        def objective(*exchanges: Exchange) -> tuple[Compiled, list[Any]]:
            shared, options = (job.space, evaluator), (long_sums, *exchanges)
            return compiled(_answering, shared, inner, layout, *options, derivatives=wanted)

        def early(loop: Relayed) -> None:
            with contextlib.suppress(Exception):  # it recurs below, and is no fault of the search's
                objective(*loop.exchanges)

        self.compiled, self._job = compiled(
            relayed, (job, None), placement, apart, outline, long_sums, meanwhile=early
        )
        self._loop: Relayed = self.compiled.programs
        self.states, exchanges = self._loop.states, self._loop.exchanges
        answering, self._data = objective(*exchanges)
        self._answers, sizes = zip(*answering.programs, strict=True)
        self._questions = [inline.reused(*each.question.shapes) for each in exchanges]
        self.scratch = max(sizes)

    def advance(self, lane: Lane, quota: float, deadline: float = math.inf) -> None:
        def serve(question: np.ndarray) -> np.ndarray:
            memory, argument = self._questions[lane.phase]
            memory[:] = question
            return np.asarray(self._answers[lane.phase](self._data, [argument])[0])

        self.packed(lane)
        self._loop.advance(self._job, lane, quota, relay.Line(serve, anywhere=True))

"""A host function, asked from within the search's loop."""

import copy

import numpy as np

from jaxde.backend import relay
from jaxde.engine.job import Job
from jaxde.runtime.hosted import HostRunner
from jaxde.runtime.lanes import Lane
from jaxde.runtime.messages import packed_reply
from jaxde.runtime.relayed import Relayed, relayed


class RelayRunner(HostRunner):
    """For one run at a time on a CPU. The loop stays in its program, and asks from there."""

    def compile(self, job: Job) -> None:
        self._shared = self._compiled(relayed, job)
        self._loop: Relayed = self.compiled.programs
        self._prepare()

    def last_point(self, lane: Lane) -> np.ndarray:
        asked: list[np.ndarray] = []
        self._run(lane, 0, asked.append)  # which declines
        found = self._loop.exchanges[lane.phase].question.unpack(asked)
        return found.x[found.size - 1]

    def overrule(self, lane: Lane, points: np.ndarray) -> None:
        (point,) = points
        job = self.job.replace(space=self.job.space.only(point))
        lane.shared = self._compiled(relayed, job)

    def _run(self, lane: Lane, quota: float, serve: relay.Server) -> None:
        self.packed(lane)
        self._loop.advance(lane.shared or self._shared, lane, quota, relay.Line(serve))

    def _move(self, lane: Lane, quota: float, deadline: float) -> None:
        partial: list[np.ndarray] = []

        def serve(question: np.ndarray) -> np.ndarray | None:
            if self._simulations[0].interrupted is not None:
                return None
            exchange = self._loop.exchanges[lane.phase]
            size, form = 1 if lane.shared else int(question[0]), exchange.question.example.x
            x = question[-form.size :].view(form.dtype).reshape(form.shape)[:size]
            outside, cut = self._evaluated(lane, x, size, deadline)
            if cut:
                partial.append(packed_reply(exchange.reply, outside))
                return None
            lane.note_witness(outside, size)
            return packed_reply(exchange.reply, outside)

        self._run(lane, quota, serve)
        if partial:
            self._run(aside := copy.copy(lane), 0, lambda _: partial.pop() if partial else None)
            lane.cut_short = aside.state

"""The search and the objective as one compiled loop, which is the fastest once it is compiled."""

import functools
import math
from typing import Any

import numpy as np

from jaxde.backend import compiler
from jaxde.backend.layout import Layout
from jaxde.engine import loop
from jaxde.engine.job import Job
from jaxde.engine.packing import Packing
from jaxde.evaluate.evaluator import Evaluator
from jaxde.runtime.compilation import compiled, state_packing
from jaxde.runtime.lanes import Lane, Runner, as_step
from jaxde.runtime.placement import Placement


def _whole_loop(
    shapes: tuple[Job, Evaluator], shared: Packing, placement: Placement, layout: Layout
) -> tuple[Any, Packing, int]:
    job, evaluator = shapes
    states = state_packing(job, layout)
    advance = functools.partial(loop.advance, mesh=placement.mesh if placement.spread else None)
    lane = as_step(advance, shared, states, placement)
    long_sums = evaluator.has_long_sums(job.takes_gradients)
    executable = compiler.compiled(*lane, layout, long_sums)
    return executable, states, compiler.scratch_bytes(executable)


class WholeRunner(Runner):
    """Each call spends a quota of evaluations."""

    def compile(self, job: Job) -> None:
        evaluator, layout = self.evaluator, self.placement.layout(job.space.dim, on_host=False)
        self.compiled, self._shared = compiled(
            _whole_loop, (job, evaluator), self.placement, layout, derivatives=job.takes_gradients
        )
        self._step, self.states, self.scratch = self.compiled.programs

    def advance(self, lane: Lane, quota: float, deadline: float = math.inf) -> None:
        given = np.full(self.placement.shape, min(quota, 1e9), self.form.nfev.dtype)
        state, gauges = self._step(self._shared, (self.packed(lane), given))
        lane.note(np.asarray(gauges))
        lane.state = state

"""The search and the objective as one compiled loop, which is the fastest once it is compiled."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend import compiler
from jaxde.backend.kernels import fused
from jaxde.backend.layout import Layout
from jaxde.engine import loop, steps
from jaxde.engine.job import Job, State
from jaxde.engine.packing import Packing
from jaxde.evaluate.evaluator import Evaluator
from jaxde.runtime.compilation import JOINED, compiled, for_lane, require_room
from jaxde.runtime.lanes import Lane, Runner, gauge
from jaxde.runtime.placement import Placement


def _whole_loop(
    shapes: tuple[Job, Evaluator], shared: Packing, placement: Placement, layout: Layout
) -> tuple[Any, Packing, int]:
    """``step(shared, (state, quota))`` gives the next state and its gauge."""
    job, evaluator = shapes
    states = Packing(form := steps.shapes(job), layout.cpu * JOINED)

    def step(common: list[Array], own: tuple[list[Array], Array]) -> tuple[Any, ...]:
        def unpacked(both: tuple[list[Array], list[Array]]) -> tuple[Any, State]:
            return shared.unpack(both[0]), states.unpack(both[1])

        def packed(state: State) -> tuple[list[Array], Array]:
            return states.pack(state), jnp.stack(gauge(job, state))

        (job, evaluator), state = fused(unpacked)((common, own[0]))
        mesh = placement.mesh if placement.spread else None
        return fused(packed)(loop.advance(job, evaluator, state, own[1], mesh))

    lane = for_lane(step, shared, (states.shapes, form.nfev), placement)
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
        self._step, self.states, scratch = self.compiled.programs
        require_room(scratch, evaluator.chunk or job.algorithm.population or 1)

    def advance(self, lane: Lane, quota: float, deadline: float = math.inf) -> None:
        given = np.full(self.placement.shape, min(quota, 1e9), self.form.nfev.dtype)
        state, gauges = self._step(self._shared, (self.packed(lane), given))
        lane.note(np.asarray(gauges))
        lane.state = state

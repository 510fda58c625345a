"""The compiled runner: the search and the objective as one loop."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.compile import Compiler, Destination, programs, scratch_bytes
from jaxde.backend.kernels import fused
from jaxde.backend.packing import Packing
from jaxde.backend.placement import Placement
from jaxde.core.types import Seed
from jaxde.engine import loop, steps
from jaxde.engine.job import Job, State
from jaxde.evaluate.evaluator import Evaluator
from jaxde.runtime.runner import Group, Runner, gauges

_JOINED = 16  # entries, up to which arrays travel as one; each larger one adds a loop to compile


@dataclasses.dataclass
class _Loop:
    """``executable(shared, (state, quota))`` gives the next state, and its gauges."""

    executable: Any
    states: Packing
    scratch: int
    quota: float = 1.0  # that last suited it, for the next call in this process to begin with


def _compile_loop(compile: Compiler) -> _Loop:
    shared, placement = compile.shared, compile.destination.placement
    states = Packing(steps.shapes(shared.example[0]), _JOINED)

    def unpacked(both: tuple[list[Array], list[Array]]) -> tuple[Any, State]:
        return shared.unpack(both[0]), states.unpack(both[1])

    def advance(common: list[Array], own: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        def packed(state: State) -> tuple[list[Array], Array]:
            return states.pack(state), jnp.stack(gauges(job, state))

        (job, evaluator), state = fused(unpacked)((common, own[0]))
        mesh = placement.mesh if placement.spread else None
        return fused(packed)(loop.advance(job, evaluator, state, own[1], mesh))

    executable = compile(advance, (states.shapes, states.example.nfev))
    return _Loop(executable, states, scratch_bytes(executable))


class CompiledRunner(Runner):
    """For functions that JAX can trace. Each call spends a quota of evaluations."""

    def __init__(self, job: Job, evaluator: Evaluator, seed: Seed, placement: Placement) -> None:
        super().__init__(job, evaluator, seed, placement)
        destination = Destination(placement, placement.layout(job.space.dim), _JOINED)
        self._loop, self._shared = programs(
            _compile_loop, (job, evaluator), destination, self.is_storable
        )
        self.states, self.scratch = self._loop.states, self._loop.scratch
        self.quota = self._loop.quota

    def advance(self, group: Group, quota: float, deadline: float = math.inf) -> None:
        given = np.full(self.placement.shape, min(quota, 1e9), self.form.nfev.dtype)
        state, found = self._loop.executable(self._shared, (group.state, given))
        group.note(np.asarray(found))
        group.state, self._loop.quota = state, quota

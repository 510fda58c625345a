"""The compiled loop: ask, evaluate and tell, with no return to Python in between."""

import functools
from typing import Any

from jax import Array, lax
from jax.sharding import Mesh

from jaxde.core.result import Status
from jaxde.engine import steps
from jaxde.engine.evaluation import evaluate
from jaxde.engine.job import Job, State
from jaxde.numerics import kernels
from jaxde.objective.objective import Objective


def advance(
    job: Job,
    objective: Objective,
    state: State,
    quota: Any = None,
    fuse: bool = False,
    mesh: Mesh | None = None,
) -> State:
    """Run to the end, or until at least ``quota`` more evaluations are spent.

    Each phase has a loop of its own, so it pays for its own batch size alone, also under
    ``vmap``. They are ``while`` loops: the budget is traced, and a run that has ended costs
    nothing once the runs beside it have.
    """
    start = state.nfev

    def going(state: State) -> Array:
        running = state.status == Status.RUNNING
        return running if quota is None else running & (state.nfev - start < quota)

    def run_phase(state: State, index: int) -> State:
        def step(state: State) -> State:
            batch = steps.propose(job, state, index)
            slope = phases[index].gradient
            measured = evaluate(job, objective, state, batch.x, batch.size, slope, mesh=mesh)
            return steps.absorb(job, state, index, batch, measured)

        body = kernels.fused(step) if fuse else step
        return lax.while_loop(lambda s: going(s) & (s.phase == index), body, state)

    def sweep(state: State) -> State:
        return functools.reduce(run_phase, range(1, len(phases)), state)

    phases = steps.phases(job)
    state = run_phase(state, 0)
    return sweep(state) if len(phases) == 2 else lax.while_loop(going, sweep, state)

"""The compiled loop: ask, evaluate and tell, with no return to Python in between."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxde.core.fitness import Fitness
from jaxde.core.random import Stream
from jaxde.core.result import Status
from jaxde.engine import kernels, steps
from jaxde.engine.job import Job
from jaxde.engine.objective import Objective, violations
from jaxde.engine.steps import State


def _fitness(objective: Objective, x: Array, size: Array, noise: Array | None) -> Fitness:
    values = objective.values(x, size, noise)
    return Fitness.measured(values, violations(objective.constraints, x, size))


def _spread(mesh: Mesh, objective: Objective, x: Array, size: Array, noise: Any) -> Fitness:
    """The same, with each device taking a share of the rows."""
    padding = ((0, -len(x) % mesh.size), (0, 0))
    padded, noise = jax.tree.map(lambda a: jnp.pad(a, padding, mode="edge"), (x, noise))
    whole, rows = PartitionSpec(), PartitionSpec(*mesh.axis_names)

    def share(*arguments: Any) -> Fitness:
        return lax.all_gather(_fitness(*arguments), mesh.axis_names, tiled=True)

    fitness = jax.shard_map(
        share, mesh=mesh, in_specs=(whole, rows, whole, rows), out_specs=whole, check_vma=False
    )(objective, padded, size, noise)
    return jax.tree.map(lambda a: a[: len(x)], fitness)


def evaluate(
    job: Job,
    objective: Objective,
    state: State,
    x: Array,
    size: Any,
    gradient: bool = False,
    mesh: Mesh | None = None,
) -> tuple[Fitness, Array | None]:
    """The fitness of a batch, and if asked, the gradient at its only point."""
    x = job.space.rounded(x)
    if gradient:
        values, pull = jax.vjp(lambda x: objective.values(x, size), x)
        fitness = Fitness.measured(values, violations(objective.constraints, x, size))
        return fitness, pull(jnp.ones_like(values))[0][0]
    noise = objective.noise(Stream(state.key, x.dtype, "noise"), len(x))
    measure = _fitness if mesh is None else functools.partial(_spread, mesh)
    return measure(objective, x, size, noise), None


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
            measured = evaluate(job, objective, state, batch.x, batch.size, slope, mesh)
            return steps.absorb(job, state, index, batch, *measured)

        body = kernels.fused(step) if fuse else step
        return lax.while_loop(lambda s: going(s) & (s.phase == index), body, state)

    def sweep(state: State) -> State:
        return functools.reduce(run_phase, range(1, len(phases)), state)

    phases = steps.phases(job)
    state = run_phase(state, 0)
    return sweep(state) if len(phases) == 2 else lax.while_loop(going, sweep, state)

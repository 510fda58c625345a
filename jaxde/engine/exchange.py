"""Ask and tell with one batch shape for all phases, for values that come from outside."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.fitness import Fitness
from jaxde.core.result import Status
from jaxde.engine import kernels, steps
from jaxde.engine.job import Job
from jaxde.engine.steps import Asked, State


def _ask(job: Job, rows: int, index: int, state: State) -> Asked:
    batch = steps.propose(job, state, index)
    assert batch.size is not None
    return Asked(jnp.pad(batch.x, ((0, rows - len(batch.x)), (0, 0)), mode="edge"), batch.size)


def begin(job: Job, key: Array, run: Array) -> State:
    """The first state, with the first population asked."""
    state = steps.initial(job, key, run)

    def every_batch() -> list[Array]:
        ctx = steps.context(job, state, "shapes")
        return [phase.ask(state.algorithm, ctx).x for phase in steps.phases(job)]

    rows = max(x.shape[0] for x in jax.eval_shape(every_batch))
    return state._replace(asked=_ask(job, rows, 0, state))


def tell(
    job: Job, state: State, fitness: Fitness, gradient: Array | None = None, fuse: bool = False
) -> State:
    """Absorb the fitness of the rows that were asked, and ask for the next ones."""
    asked, phases = state.asked, steps.phases(job)
    assert asked is not None

    def absorb(index: int, state: State) -> State:
        # Asking is pure, so the notes need no storing. XLA drops the trials, which are not read.
        batch = steps.propose(job, state, index)
        x, told = jax.tree.map(lambda a: a[: len(batch.x)], (asked.x, fitness))
        slope = gradient if phases[index].gradient else None
        return steps.absorb(job, state, index, batch._replace(x=x, size=asked.size), told, slope)

    def step(state: State) -> State:
        def branches(fun: Any, first: int) -> list[Any]:
            plain = [functools.partial(fun, index) for index in range(first, len(phases))]
            return [kernels.fused(branch) for branch in plain] if fuse else plain

        state = lax.switch(state.phase, branches(absorb, 0), state)
        asks = branches(functools.partial(_ask, job, len(asked.x)), 1)
        return state._replace(asked=lax.switch(state.phase - 1, asks, state))

    return lax.cond((state.status == Status.RUNNING) & (asked.size > 0), step, lambda s: s, state)

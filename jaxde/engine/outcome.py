"""Reading a result from a state, inside JAX or with NumPy, for one run or several."""

from typing import Any

import jax.numpy as jnp

from jaxde.core.result import Result
from jaxde.engine import history
from jaxde.engine.job import Job, State


def result(job: Job, state: State, xp: Any = jnp) -> Result:
    """The result so far, with a flat ``x``."""
    fitness, space = state.best.fitness, job.space
    value = xp.asarray(fitness.value)
    violation = xp.zeros_like(value) if fitness.violation is None else xp.asarray(fitness.violation)
    x = xp.where(
        xp.asarray(state.nfev)[..., None] > 0, xp.asarray(state.best.x), space.low + space.width / 2
    )
    entries = None if state.history is None else history.filled(state.history, xp)
    if state.reached is not None:
        entries = {**(entries or {}), "reached": xp.asarray(state.reached)}
    return Result(
        x=space.rounded(x, xp),
        fun=value,
        nfev=xp.asarray(state.nfev),
        nit=xp.asarray(state.nit),
        violation=violation,
        status=xp.asarray(state.status),
        success=(violation <= 0) & xp.isfinite(value),
        history=entries,
    )

"""Reading a result from a state, inside JAX or with NumPy, for one run or several."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp

from jaxde.core.result import Result
from jaxde.engine import history
from jaxde.engine.job import Job, State


def result(job: Job, state: State, xp: ModuleType = jnp) -> Result:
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
        population=space.rounded(members(job, state, x, xp), xp) if job.population else None,
    )


def members(job: Job, state: State, best: Any, xp: ModuleType) -> Any:
    """The algorithm's members, of which the last gives way if the best point is not among them."""
    found, best = job.algorithm.members(state.algorithm), best[..., None, :]
    x = (
        best
        if found is None
        else xp.where(xp.asarray(state.nfev)[..., None, None] > 0, xp.asarray(found), best)
    )
    among = (x == best).all(axis=-1, keepdims=True).any(axis=-2, keepdims=True)
    return xp.concatenate([x[..., :-1, :], xp.where(among, x[..., -1:, :], best)], axis=-2)

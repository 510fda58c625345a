"""Reading a result from a state, inside JAX or with NumPy, for one run or several."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp

from jaxde.core.front import Front
from jaxde.core.result import Result
from jaxde.engine import history
from jaxde.engine.job import Job, State


def result(job: Job, state: State, xp: ModuleType = jnp) -> Any:
    """The ``Result`` so far, or for several objectives the ``Front``, with a flat ``x``."""
    fitness, space = state.best.fitness, job.space
    value = xp.asarray(fitness.value)
    zeros = xp.zeros(state.nfev.shape, value.dtype)
    violation = zeros if fitness.violation is None else xp.asarray(fitness.violation)
    x = xp.where(
        xp.asarray(state.nfev)[..., None] > 0, xp.asarray(state.best.x), space.low + space.width / 2
    )
    entries = None if state.history is None else history.filled(state.history, xp)
    if state.reached is not None:
        entries = {**(entries or {}), "reached": xp.asarray(state.reached)}
    shared: dict[str, Any] = {
        "nfev": xp.asarray(state.nfev),
        "nit": xp.asarray(state.nit),
        "violation": violation,
        "status": xp.asarray(state.status),
        "history": entries,
        "population": space.rounded(members(job, state, x, xp), xp) if job.population else None,
    }
    sound = space.is_sound(xp)
    if job.objectives:
        front = _front(job, state, x, xp, shared)
        x, values = (xp.where(sound, a, xp.nan) for a in (front.x, front.values))
        return front.replace(x=x, values=values, mask=front.mask & sound)
    x, value = (xp.where(sound, a, xp.nan) for a in (space.rounded(x, xp), value))
    return Result(x=x, fun=value, success=(violation <= 0) & xp.isfinite(value), **shared)


def _front(job: Job, state: State, best: Any, xp: ModuleType, shared: dict[str, Any]) -> Front:
    """The leading members. Later rows repeat the last, or the best point if there is none."""
    population, count = state.algorithm.population, xp.asarray(state.algorithm.leading)[..., None]
    place = xp.arange(population.x.shape[-2], dtype=count.dtype)
    index = xp.clip(count - 1, 0, place)[..., None]

    def filled(own: Any, otherwise: Any) -> Any:
        rows = xp.take_along_axis(xp.asarray(own), index, -2)
        return xp.where(count[..., None] > 0, rows, xp.asarray(otherwise)[..., None, :])

    x = job.space.rounded(filled(population.x, best), xp)
    values = filled(population.fitness.value, state.best.fitness.value)
    return Front(x=x, values=values, mask=place < count, **shared)


def members(job: Job, state: State, best: Any, xp: ModuleType) -> Any:
    """The algorithm's members, of which the last gives way if the best point is not among them."""
    found, best = job.algorithm.members(state.algorithm), best[..., None, :]
    if found is None:
        return best
    x, begun = xp.asarray(found), xp.asarray(state.nfev)[..., None] > 0
    among = (x == best).all(axis=-1).any(axis=-1, keepdims=True)
    stays = begun & (among | (xp.arange(x.shape[-2]) < x.shape[-2] - 1))
    return xp.where(stays[..., None], x, best)

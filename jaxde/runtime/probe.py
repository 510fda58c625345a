"""Learning how many objectives a host function has, before the search is compiled for them."""

from typing import Any

import jax
import numpy as np

from jaxde.backend.tracing import eagerly, is_traced
from jaxde.core import capacity
from jaxde.core.seeds import as_seed, run_keys_on_host
from jaxde.core.types import Seed
from jaxde.engine import steps
from jaxde.engine.job import Job
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.several import Several


@jax.jit
def _first_points(job: Job, evaluator: Evaluator, key: np.ndarray) -> jax.Array:
    ticket = steps.ask(job, steps.initial(steps.shapes(job), key), 0)
    return evaluator.for_host(job.space.rounded(ticket.x))


def count(
    several: Several, stored: Any, job: Job, evaluator: Evaluator, seed: Seed, embedded: bool
) -> None:
    """From a checkpoint, or else from the first points of the first run, which then reuses them."""
    if several.count or evaluator.hosted is None:
        if stored and not several.names:  # a host function's names show only with its first call
            several.names = Several(stored).names
        return
    if stored:
        vars(several).update(vars(Several(stored)))
        return
    if is_traced((job, evaluator)):
        raise ValueError(
            "with traced bounds or args, a host function cannot be asked how many objectives it "
            "has: pass their number or their names as objectives="
        )
    first, *_ = simulations = evaluator.hosted.simulations
    with eagerly():
        key = run_keys_on_host(as_seed(0) if embedded else seed, np.zeros(1, np.uint32))[0]
        x = np.asarray(_first_points(job, evaluator.replace(hosted=None), key))[: job.max_evals]
    workers = first.host.workers if isinstance(first.host.workers, int) else capacity.cores()
    try:
        for simulation in simulations:
            simulation.memory.ahead = []
        for start in range(0, len(x), workers):
            evaluator.hosted.evaluate(x[start : start + workers])
            if several.count:
                return
        first.tally.require_some(first.role)
        raise ValueError(
            f"the objective gave no values at the first {len(x)} points, so their number is not "
            "known: pass it, or their names, as objectives="
        )
    finally:
        for simulation in simulations:
            simulation.memory.rewind(keep=not (embedded or simulation.host.cache))
        if embedded or not several.count:
            evaluator.hosted.close()

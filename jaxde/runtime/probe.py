"""Learning how many objectives a host function has, before the search is compiled for them."""

import contextlib

import jax
import numpy as np

from jaxde.backend.tracing import eagerly, is_traced
from jaxde.core import capacity
from jaxde.core.seeds import as_seed, run_keys_on_host
from jaxde.core.types import Seed
from jaxde.engine import steps
from jaxde.engine.job import Job
from jaxde.evaluate.evaluator import Evaluator


@jax.jit
def _first_points(job: Job, evaluator: Evaluator, key: np.ndarray) -> jax.Array:
    ticket = steps.ask(job, steps.initial(steps.shapes(job), key), 0)
    return evaluator.for_host(job.space.rounded(ticket.x))


def count_objectives(job: Job, evaluator: Evaluator, seed: Seed, embedded: bool) -> int:
    """Evaluate the first run's first points until one gives values. The run then reuses them.

    Those points do not depend on the number of objectives that the job has been made for.
    """
    if is_traced((job, evaluator)):
        raise ValueError(
            "with traced bounds or args, a host function cannot be asked how many objectives it "
            "has: pass their number or their names as objectives="
        )
    hosted = evaluator.hosted
    assert hosted is not None and (first := hosted.simulations[0]).host.objectives is not None
    objectives, workers = first.host.objectives, first.host.workers
    with eagerly():
        key = run_keys_on_host(as_seed(0) if embedded else seed, np.zeros(1, np.uint32))[0]
        x = np.asarray(_first_points(job, evaluator.replace(hosted=None), key))[: job.max_evals]
    at_once = workers if isinstance(workers, int) else capacity.cores()
    with contextlib.ExitStack() as exits:
        exits.callback(lambda: hosted.close() if embedded or not objectives.count else None)
        for simulation in hosted.simulations:
            exits.enter_context(simulation.looking_ahead(keep=not embedded))
        for start in range(0, len(x), at_once):
            hosted.evaluate(x[start : start + at_once])
            if objectives.count:
                return objectives.count
        first.require_some_value()
        raise ValueError(
            f"the objective gave no values at the first {len(x)} points, so their number is not "
            "known: pass it, or their names, as objectives="
        )

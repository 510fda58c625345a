"""``minimize`` with workers that never wait for each other."""

import collections
import contextlib
import math
import time
from typing import Any

import numpy as np

from jaxde.campaigns.trials import Trials
from jaxde.core.result import Result, Status
from jaxde.engine import history
from jaxde.engine.job import Job
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Answer
from jaxde.jobs import as_algorithm
from jaxde.planning.plans import FIRST_POINTS
from jaxde.runtime.driver import Watch
from jaxde.storage import files
from jaxde.variables.bounds import Domain

_FOR_BATCHES = "runs", "max_generations", "tol", "polish", "noisy", "has_aux", "jit", "checkpoint"


def _refuse(options: dict[str, Any]) -> None:
    for name in _FOR_BATCHES:
        if options.get(name) is not None and options[name] is not False:
            what = "a JAX transformation" if name == "jit" else name
            more = ", or keep the results with jaxde.Campaign(path=...)" * (name == "checkpoint")
            raise ValueError(f"asynchronous=True cannot go with {what}: drop one of the two{more}")


def _history(entries: list[tuple[float, float]], budget: int, constrained: bool) -> dict[str, Any]:
    """At the usual marks along the budget, from the best after each evaluation."""
    counts = np.clip(np.ceil(np.linspace(0, budget, history.SLOTS)), 1, len(entries)).astype(int)
    values, violations = np.array(entries)[counts - 1].T
    return {"fun": values, "nfev": counts, "nit": counts} | (
        {"violation": violations} if constrained else {}
    )


def search(
    job: Job, evaluator: Evaluator, domain: Domain, seed: Any, watch: Watch, options: dict[str, Any]
) -> Result:
    """With a flat ``x``, in NumPy."""
    _refuse({**options, "checkpoint": watch.checkpoint})
    assert evaluator.hosted is not None and evaluator.hosted.fun is not None
    simulation, budget = evaluator.hosted.fun.simulation, int(job.max_evals)
    trials = Trials(domain, evaluator, as_algorithm(options["algorithm"]), budget, seed)
    starts = collections.deque(() if job.x0 is None else job.space.rounded(np.asarray(job.x0), np))  # type: ignore[arg-type]
    if watch.log is not None:
        watch.log.is_complete = True
    simulation.records, status, entries = {}, Status.RUNNING, list[tuple[float, float]]()
    deadline = time.monotonic() + (math.inf if watch.max_time is None else watch.max_time)
    offset, sent = float(0 if evaluator.offset is None else evaluator.offset), 0

    def supply() -> np.ndarray | None:
        nonlocal sent
        while starts and trials.judged(starts[0])[2]:
            starts.popleft()
        x = None if sent >= budget else starts.popleft() if starts else trials.ask()
        sent += x is not None
        return x

    def result() -> Result:
        found = trials.result(len(entries), status)
        kept = _history(entries, budget, job.constrained) if job.history and entries else None
        return found.replace(history=kept)

    stream = simulation.streamed(supply, deadline, options.get("width"))
    try:
        with contextlib.closing(stream):  # type: ignore[type-var]
            for x, row in stream:
                violation = trials.measured(x, row[0] - offset, row[1:])
                if watch.log is not None:
                    watch.log.note(
                        np.zeros(1), x[None], Answer(row[:1], [violation]), simulation.records
                    )
                best = trials.best
                entries.append((float(best.value), float(best.violation)))
                if len(entries) >= min(FIRST_POINTS, budget):
                    simulation.tally.require_some("objective")
                if watch.report:
                    with files.or_warning("the progress"):
                        watch.report(len(entries) / budget)
                if job.target is not None and best.violation <= 0 and best.value <= job.target:
                    status = Status.TARGET
                elif watch.callback and watch.is_stopped_by(result()):
                    status = Status.CALLBACK
                if status:
                    break
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
        watch.partial = result()
        raise
    finally:
        evaluator.hosted.finish()
    # With time and budget to spare, it has run out of new points.
    late = Status.MAX_TIME if time.monotonic() > deadline else Status.CONVERGED
    status = status or (Status.MAX_EVALS if len(entries) >= budget else late)
    return result()

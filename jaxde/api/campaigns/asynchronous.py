"""``minimize`` with workers that never wait for each other."""

import collections
import contextlib
import time
from typing import Any

import numpy as np

from jaxde.api.campaigns.trials import Trials
from jaxde.api.options import Options
from jaxde.api.setup import Setup
from jaxde.core.result import Result
from jaxde.core.status import Status
from jaxde.engine import history
from jaxde.evaluate.ticket import Answer
from jaxde.planning.plans import FIRST_POINTS
from jaxde.runtime.watch import Watch

_FOR_BATCHES = "runs", "max_generations", "tol", "polish", "noisy", "has_aux", "checkpoint"


def _refuse(options: Options) -> None:
    for name in _FOR_BATCHES:
        if (value := getattr(options, name)) is not None and value is not False:
            more = ", or keep the results with jaxde.Campaign(path=...)" * (name == "checkpoint")
            raise ValueError(f"asynchronous=True cannot go with {name}: drop one of the two{more}")


def _history(entries: list[tuple[float, float]], budget: int, constrained: bool) -> dict[str, Any]:
    """At the usual marks along the budget, from the best after each evaluation."""
    counts = np.clip(np.ceil(np.linspace(0, budget, history.SLOTS)), 1, len(entries)).astype(int)
    values, violations = np.array(entries)[counts - 1].T
    return {"fun": values, "nfev": counts, "nit": counts} | (
        {"violation": violations} if constrained else {}
    )


def search(call: Setup, options: Options, watch: Watch) -> Result:
    """The result of the call, with a flat ``x``, in NumPy."""
    _refuse(options)
    job, evaluator = call.job, call.evaluator
    assert evaluator.hosted is not None and evaluator.hosted.fun is not None
    simulation, budget = evaluator.hosted.fun.simulation, int(job.max_evals)
    trials = Trials(call.origin.domain, evaluator, options.algorithm, budget, call.seed)
    starts = collections.deque(() if job.x0 is None else job.space.rounded(np.asarray(job.x0), np))  # type: ignore[arg-type]
    status, entries, deadline = Status.RUNNING, list[tuple[float, float]](), watch.deadline()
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

    stream = simulation.streamed(supply, deadline, options.width)
    try:
        with contextlib.closing(stream):  # type: ignore[type-var]
            for x, row in stream:
                violation = trials.measured(x, row[0] - offset, row[1:])
                if watch.log is not None:
                    watch.log.note(0, x[None], Answer(row[:1], [violation]))
                best = trials.best
                entries.append((float(best.value), float(best.violation)))
                if len(entries) >= min(FIRST_POINTS, budget):
                    simulation.require_some_value()
                watch.show(len(entries) / budget, entries[-1][0] if best.violation <= 0 else np.inf)
                if job.target is not None and best.violation <= 0 and best.value <= job.target:
                    status = Status.TARGET
                elif watch.is_stopped_by(result):
                    status = Status.CALLBACK
                if status:
                    break
    except KeyboardInterrupt as interrupt:
        status = Status.INTERRUPTED
        interrupt.result = result()  # type: ignore[attr-defined]
        raise
    # With time and budget to spare, it has run out of new points.
    late = Status.MAX_TIME if time.monotonic() > deadline else Status.EXHAUSTED
    status = status or (Status.MAX_EVALS if len(entries) >= budget else late)
    return result()

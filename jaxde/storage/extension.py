"""Going on from a stored state with a larger budget."""

from typing import Any

import numpy as np

from jaxde.core.status import Status
from jaxde.engine import history
from jaxde.engine.job import Job, State


def extended(job: Job, state: Any, share: float) -> State:
    """The state of several runs, in NumPy. Their old budget is ``share`` of the job's."""
    room = (state.nfev < job.max_evals) & (state.nit < job.max_generations)
    spent = np.isin(state.status, (Status.MAX_EVALS, Status.MAX_GENERATIONS))
    state = state._replace(
        algorithm=job.algorithm.extended(state.algorithm, share),
        status=np.where(spent & room, Status.RUNNING, state.status).astype(np.int32),
    )
    if state.history is None:
        return state
    # The slots divide the budget, so the entries move up to the front.
    old, new = state.history, {name: np.zeros_like(a) for name, a in state.history.items()}
    progress = np.maximum(
        old["nfev"] / job.max_evals, old["nit"] / max(int(job.max_generations), 1)
    )
    for run, slot in zip(*np.nonzero(old["nfev"]), strict=True):
        place = slot and max(1, int(np.ceil(progress[run, slot] * (history.SLOTS - 1))))
        for name, entries in new.items():
            entries[run, min(place, history.SLOTS - 1)] = old[name][run, slot]
    return state._replace(history=new)

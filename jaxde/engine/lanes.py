"""A lane: runs that share each call, and the ways to move them on."""

import math
from typing import Any

import jax
import numpy as np

from jaxde.core.fitness import Fitness
from jaxde.core.result import Result
from jaxde.engine.job import Job
from jaxde.engine.layout import Layout
from jaxde.engine.programs import Shared, programs
from jaxde.engine.steps import State


class Lane:
    """Some runs, and how far they are."""

    def __init__(self, runs: np.ndarray) -> None:
        self.runs = runs
        self.state: list[Any] | None = None  # packed
        self.counted = np.zeros(0, bool)  # the rows that were last asked of the host
        self.cut_short: list[Any] | None = None  # after part of a batch; never checkpointed
        self.progress = 0.0
        self.nfev = 0.0


class Runner:
    """The compiled functions of a job, applied to lanes.

    Without an objective, the caller evaluates, by ``ask`` and ``tell``.
    """

    def __init__(self, job: Job, objective: Any, key: jax.Array, layout: Layout) -> None:
        self.job, self.objective, self.layout = job, objective, layout
        self.on_host = objective is None or objective.on_host
        shared = Shared(job, None if self.on_host else objective, key)
        self._programs, self._common = programs(shared, layout)
        self.template: State = self._programs.state.example  # of one run
        self._shape = (layout.width,) if layout.stacked else ()

    def _state(self, lane: Lane) -> list[Any]:
        if lane.state is None:
            runs = lane.runs.astype(np.uint32).reshape(self._shape)
            lane.state = self._programs.start(self._common, runs)
        return lane.state

    def _step(self, lane: Lane, given: Any, whole: bool = True) -> None:
        state, gauge = self._programs.step(self._common, (self._state(lane), given))
        if whole:
            shares, counts = np.asarray(gauge).reshape(-1, 2).T.tolist()
            lane.state, lane.progress, lane.nfev = state, sum(shares) / len(shares), max(counts)
        else:
            lane.cut_short = state

    def advance(self, lane: Lane, quota: float, deadline: float = math.inf) -> None:
        """Spend about ``quota`` evaluations of each run, in whole batches; one with a host."""
        if not self.on_host:
            self._step(lane, np.full(self._shape, min(quota, 1e9), self.template.nfev.dtype))
        elif len(x := self.ask(lane)):
            self.tell(lane, *self.objective.evaluate_on_host(x, deadline))
        else:
            lane.progress = 1.0  # only padding is left

    def ask(self, lane: Lane) -> np.ndarray:
        """The points that the runs of a host job wait for."""
        x, size = map(np.asarray, self._state(lane)[-2:])
        lane.counted = np.arange(x.shape[-2]) < size[..., None]
        if self._shape:
            lane.counted[1:][lane.runs[1:] == lane.runs[:-1]] = False  # padding
        return self.job.space.rounded(x[lane.counted], np)

    def overrule(self, lane: Lane, points: np.ndarray) -> None:
        """Wait for these points instead. For a lane of one run."""
        state = self._state(lane)
        state[-2] = np.resize(points, state[-2].shape)

    def tell(self, lane: Lane, values: np.ndarray, violations: np.ndarray | None) -> None:
        """Take the fitness of the points last asked, or of the first few."""
        counted = lane.counted
        whole = len(values) == np.count_nonzero(counted)
        if not whole:
            counted = counted & (counted.cumsum().reshape(counted.shape) <= len(values))

        def padded(numbers: np.ndarray) -> np.ndarray:
            full = np.zeros(counted.shape, self.job.space.dtype)
            full[counted] = numbers
            return full

        excess = None if violations is None else padded(violations)
        self._step(lane, (padded(values), excess, counted.sum(axis=-1, dtype=np.int32)), whole)

    def witness(self, run: int) -> np.ndarray:
        """Evaluate afresh the point whose fitness a run's state keeps as its witness."""
        lane = Lane(np.full(self.layout.width, run))
        if not self.on_host:
            self.advance(lane, 1)
            return np.array(jax.tree.leaves(self.state(lane).witness))[:, 0]
        outputs = self.objective.evaluate_on_host(self.ask(lane)[-1:], math.inf)
        return np.array(jax.tree.leaves(Fitness.measured(*outputs)))[:, 0]

    def _per_run(self, arrays: list[Any]) -> list[np.ndarray]:
        return [np.asarray(a)[... if self._shape else None] for a in arrays]

    def state(self, lane: Lane) -> State:
        """The lane's state on the host, with a leading axis of runs."""
        return self._programs.state.unpack(self._per_run(self._state(lane)))

    def restore(self, lane: Lane, state: State) -> None:
        """The reverse of ``state``."""
        arrays = [a if self._shape else a[0] for a in self._programs.state.pack(state, np)]
        lane.state = jax.device_put(arrays, self.layout.sharding(per_run=True))
        lane.nfev = float(np.max(state.nfev))

    def outcome(self, lane: Lane) -> list[np.ndarray]:
        """The lane's result so far, packed, on the host."""
        return self._per_run(
            self._programs.finish(self._common, lane.cut_short or self._state(lane))
        )

    def result(self, outcomes: list[list[np.ndarray]]) -> Result:
        """Outcomes joined into one result, with a leading axis of runs."""
        return self._programs.result.unpack(
            [np.concatenate(a) for a in zip(*outcomes, strict=True)]
        )

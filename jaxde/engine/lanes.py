"""A lane: runs that share each call, and the ways to move them on."""

import math
from typing import Any

import jax
import numpy as np

from jaxde.core.fitness import Fitness
from jaxde.core.result import Result
from jaxde.engine.job import Job
from jaxde.engine.layout import Layout
from jaxde.engine.objective import Objective
from jaxde.engine.programs import Shared, programs
from jaxde.engine.steps import State


class Lane:
    """Some runs, and how far they are."""

    def __init__(self, runs: np.ndarray) -> None:
        self.runs = runs
        self.leaves: list[Any] | None = None
        self.cut_short: list[Any] | None = None  # after part of a batch; never checkpointed
        self.progress = 0.0
        self.nfev = 0.0


class Runner:
    """The compiled functions of a job, applied to lanes."""

    def __init__(self, job: Job, objective: Objective, key: jax.Array, layout: Layout) -> None:
        self.job, self.objective, self.layout = job, objective, layout
        self.on_host = objective.on_host
        shared = Shared(job, None if self.on_host else objective, key)
        shared = jax.device_put(shared, layout.sharding())
        self._common = jax.tree.leaves(shared)
        self._programs = programs(shared, layout)
        self.template = self._programs.template
        self._structure = jax.tree.structure(self.template)
        self._shape = self.template.nfev.shape

    def _leaves(self, lane: Lane) -> list[Any]:
        if lane.leaves is None:
            runs = lane.runs.astype(np.uint32).reshape(self._shape)
            lane.leaves = self._programs.start(self._common, [runs])
        return lane.leaves

    def _step(self, lane: Lane, given: list[Any]) -> tuple[list[Any], np.ndarray]:
        *leaves, gauge = self._programs.step(self._common, self._leaves(lane) + given)
        return leaves, np.asarray(gauge).reshape(-1, 2)

    def advance(self, lane: Lane, quota: float, deadline: float = math.inf) -> None:
        """Spend about ``quota`` evaluations of each run, in whole batches; one with a host."""
        if self.on_host:
            given, whole = self._evaluate(lane, deadline)
        else:
            given, whole = [np.full(self._shape, min(quota, 1e9), self.template.nfev.dtype)], True
        leaves, gauge = self._step(lane, given)
        if whole:
            lane.leaves = leaves
            lane.progress, lane.nfev = float(gauge[:, 0].mean()), float(gauge[:, 1].max())
        else:
            lane.cut_short = leaves

    def _asked(self, lane: Lane) -> tuple[np.ndarray, np.ndarray]:
        *_, x, size = self._leaves(lane)  # `asked` is the last field of the state
        points = self.job.space.rounded(np.asarray(x), np)
        return points.reshape(-1, *points.shape[-2:]), np.array(size).reshape(-1)

    def _evaluate(self, lane: Lane, deadline: float) -> tuple[list[np.ndarray], bool]:
        x, size = self._asked(lane)
        size[1:][lane.runs[1:] == lane.runs[:-1]] = 0  # padding is never sent to the host
        counted = np.arange(x.shape[1]) < size[:, None]
        outputs = self.objective.evaluate_on_host(x[counted], deadline) if size.any() else None
        done = 0 if outputs is None else len(outputs[0])
        counted &= counted.cumsum().reshape(counted.shape) <= done
        given = []
        for index in range(1 + self.job.constrained):
            padded = np.full(counted.shape, np.nan, x.dtype)
            padded[counted] = np.nan if outputs is None else outputs[index]
            given.append(padded.reshape(*self._shape, -1))
        told = counted.sum(axis=1, dtype=np.int32).reshape(self._shape)
        return [*given, told], done == size.sum()

    def witness(self, run: int) -> np.ndarray:
        """Evaluate afresh the point whose fitness a run's state keeps as its witness."""
        lane = Lane(np.full(self.layout.width, run))
        if not self.on_host:
            self.advance(lane, 1)
            return np.array(jax.tree.leaves(self.state(lane).witness))[:, 0]
        x, size = self._asked(lane)
        outputs = self.objective.evaluate_on_host(x[0, size[0] - 1][None], math.inf)
        return np.array(jax.tree.leaves(Fitness.measured(*outputs)))[:, 0]

    def _per_run(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: np.asarray(a)[... if self.layout.stacked else None], tree)

    def state(self, lane: Lane) -> State:
        """The lane's state on the host, with a leading axis of runs."""
        return self._per_run(self._structure.unflatten(self._leaves(lane)))

    def restore(self, lane: Lane, state: State) -> None:
        """The reverse of ``state``."""
        leaves = [a if self.layout.stacked else a[0] for a in jax.tree.leaves(state)]
        lane.leaves = jax.device_put(leaves, self.layout.sharding(per_run=True))
        lane.nfev = float(np.max(state.nfev))

    def result(self, lane: Lane) -> Result:
        """The lane's result so far, on the host, with a leading axis of runs."""
        leaves = lane.cut_short or self._leaves(lane)
        return self._per_run(self._programs.finish(self._common, leaves))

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
        self.leaves: list[Any] | None = None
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

    def _step(self, lane: Lane, given: list[Any], whole: bool = True) -> None:
        *leaves, gauge = self._programs.step(self._common, self._leaves(lane) + given)
        if whole:
            shares, counts = np.asarray(gauge).reshape(-1, 2).T.tolist()
            lane.leaves, lane.progress, lane.nfev = leaves, sum(shares) / len(shares), max(counts)
        else:
            lane.cut_short = leaves

    def advance(self, lane: Lane, quota: float, deadline: float = math.inf) -> None:
        """Spend about ``quota`` evaluations of each run, in whole batches; one with a host."""
        if not self.on_host:
            self._step(lane, [np.full(self._shape, min(quota, 1e9), self.template.nfev.dtype)])
        elif len(x := self.ask(lane)):
            self.tell(lane, *self.objective.evaluate_on_host(x, deadline))
        else:
            lane.progress = 1.0  # only padding is left

    def _counted(self, lane: Lane) -> np.ndarray:
        # `asked`, the points and how many count, is the last field of the state.
        *_, x, size = self._leaves(lane)
        size = np.array(size).reshape(-1, 1)
        if len(size) > 1:
            size[1:][lane.runs[1:] == lane.runs[:-1]] = 0  # padding is never sent to the host
        return np.arange(x.shape[-2]) < size

    def ask(self, lane: Lane) -> np.ndarray:
        """The points that the runs of a host job wait for."""
        counted = self._counted(lane)
        x = np.asarray(self._leaves(lane)[-2]).reshape(*counted.shape, -1)
        return self.job.space.rounded(x[counted], np)

    def overrule(self, lane: Lane, points: np.ndarray) -> None:
        """Wait for these points instead. For a lane of one run."""
        leaves = self._leaves(lane)
        leaves[-2] = np.resize(points, leaves[-2].shape)

    def tell(self, lane: Lane, values: np.ndarray, violations: np.ndarray | None) -> None:
        """Take the fitness of those points, or of the first few."""
        counted = self._counted(lane)
        whole = len(values) == np.count_nonzero(counted)
        if not whole:
            counted &= counted.cumsum().reshape(counted.shape) <= len(values)
        given = []
        for numbers in (values,) if violations is None else (values, violations):
            padded = np.full(counted.shape, np.nan, self.job.space.dtype)
            padded[counted] = numbers
            given.append(padded.reshape(*self._shape, -1))
        self._step(lane, [*given, counted.sum(axis=1, dtype=np.int32).reshape(self._shape)], whole)

    def witness(self, run: int) -> np.ndarray:
        """Evaluate afresh the point whose fitness a run's state keeps as its witness."""
        lane = Lane(np.full(self.layout.width, run))
        if not self.on_host:
            self.advance(lane, 1)
            return np.array(jax.tree.leaves(self.state(lane).witness))[:, 0]
        outputs = self.objective.evaluate_on_host(self.ask(lane)[-1:], math.inf)
        return np.array(jax.tree.leaves(Fitness.measured(*outputs)))[:, 0]

    def _per_run(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: np.asarray(a)[... if self.layout.stacked else None], tree)

    def state(self, lane: Lane) -> State:
        """The lane's state on the host, with a leading axis of runs."""
        return self._per_run(jax.tree.unflatten(self._structure, self._leaves(lane)))

    def restore(self, lane: Lane, state: State) -> None:
        """The reverse of ``state``."""
        leaves = [a if self.layout.stacked else a[0] for a in jax.tree.leaves(state)]
        lane.leaves = jax.device_put(leaves, self.layout.sharding(per_run=True))
        lane.nfev = float(np.max(state.nfev))

    def result(self, lane: Lane) -> Result:
        """The lane's result so far, on the host, with a leading axis of runs."""
        leaves = lane.cut_short or self._leaves(lane)
        return self._per_run(self._programs.finish(self._common, leaves))

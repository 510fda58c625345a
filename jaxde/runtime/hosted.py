"""A search whose answers come from Python, batch by batch."""

import math
from typing import Any

import numpy as np

from jaxde.engine.job import Job
from jaxde.evaluate.extras import HostExtras
from jaxde.evaluate.ticket import Answer, Outline
from jaxde.runtime.compilation import Build, compiled
from jaxde.runtime.lanes import Lane, Runner


class HostRunner(Runner):
    """What the two ways of having a host evaluate have in common."""

    def last_point(self, lane: Lane) -> np.ndarray:
        """The last of the points that the runs wait for, even if it is barred."""
        raise NotImplementedError

    def overrule(self, lane: Lane, points: np.ndarray) -> None:
        """Wait for these instead, in each of the lane's runs."""
        raise NotImplementedError

    def _move(self, lane: Lane, quota: float, deadline: float) -> None:
        """By one batch or more."""
        raise NotImplementedError

    def _compiled(self, build: Build, job: Job) -> list[Any]:
        """Get the programs that ``build`` makes. Gives what they share."""
        evaluator, placement = self.evaluator, self.placement
        outline = Outline(
            evaluator.violated_outside, evaluator.outside_residuals, objectives=job.objectives
        )
        layout = placement.layout(job.space.dim, on_host=True)
        layout = layout._replace(stepwise=True, piecewise=True)
        shared = job, evaluator.replace(hosted=None)
        self.compiled, packed = compiled(build, shared, placement, layout, outline)
        self.states = self.compiled.programs.states
        return packed

    def _prepare(self) -> None:
        evaluator = self.evaluator
        self.scratch = self.compiled.programs.scratch if evaluator.functions else 0
        self._simulations = evaluator.hosted.simulations if evaluator.hosted else []
        fun = evaluator.hosted and evaluator.hosted.fun
        self.extras = HostExtras(fun.simulation) if fun and fun.simulation.host.has_aux else None

    def advance(self, lane: Lane, quota: float, deadline: float = math.inf) -> None:
        until, first = lane.nfev + quota, self._simulations[0]
        first.keeps_partial = len(self._simulations) == 1  # so Ctrl-C loses no finished simulation
        while True:
            self._move(lane, until - lane.nfev if self.extras is None else 0, deadline)
            if self.extras is not None:
                state = self.states.unpack(self.per_run(lane.cut_short or lane.state))
                kept = state.best.x[:, None]
                if self.job.objectives:
                    kept = np.concatenate([kept, state.algorithm.population.x], axis=1)
                self.extras.note(lane.runs, self.job.space.rounded(kept, np))
            if first.interrupted is not None:
                raise first.interrupted
            if lane.nfev >= until or lane.progress >= 1 or lane.cut_short is not None:
                return

    def _evaluated(
        self, lane: Lane, x: np.ndarray, counts: Any, deadline: float
    ) -> tuple[Answer, bool]:
        """The answer to so many points of each run, and whether it was cut short."""
        assert self.evaluator.hosted is not None
        outside, records = self.evaluator.hosted.evaluate(x, deadline), self._simulations[0].records
        if self.log is not None and records is not None:
            self.log.note(np.repeat(lane.runs, counts), x, outside, records)
        return outside, len(outside.value) < len(x) or any(a.cut for a in self._simulations)

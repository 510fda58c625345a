"""Driving runs from Python, in chunks, between which the watch may look at them or stop them."""

import contextlib
import functools
import math
import time

import jax
import numpy as np

from jaxde.core import capacity
from jaxde.core.result import Result
from jaxde.core.status import Status
from jaxde.runtime import threads
from jaxde.runtime.placement import is_stepped, room, takes_turns
from jaxde.runtime.resuming import Saver
from jaxde.runtime.runner import Group, Runner
from jaxde.runtime.watch import Watch

_WAVE_BYTES = 2**27  # of states held at once, where nothing needs them all
_SHORTEST_CALL = 0.002  # seconds; below this the call itself takes a noticeable share


def _thread_count(runner: Runner, runs: int) -> int:
    if takes_turns(runner.job, runner.evaluator) or runner.placement.stacked:
        return 1
    count = min(
        capacity.cores() + 1, runs
    )  # one more fills the gaps in which a thread is in Python
    if count * runner.scratch > capacity.HARMLESS:
        return max(1, min(count, room(runner.placement) // runner.scratch))
    return count


class Driver:
    """Takes the runs with these numbers to their end. A ``single`` one has no axis of runs."""

    def __init__(self, runner: Runner, runs: range, watch: Watch, single: bool) -> None:
        self.runner, self.runs, self.watch, self.single = runner, runs, watch, single
        self.width, self.threads = runner.placement.width, _thread_count(runner, len(runs))
        is_watched = watch.intervenes or watch.report is not None
        self.quota = 1.0 if is_watched else runner.quota
        # A host's batch may take any time, so whatever waits for its turn gets one after each.
        is_awaited = is_watched or runner.job.debug_nans or len(runs) > 1
        self.batchwise = is_stepped(runner.job, runner.evaluator) and is_awaited
        self.deadline = math.inf
        self.stopped = Status.RUNNING
        self.finished: list[Result] = []
        self.best = math.inf  # of those

    def run(self, saver: Saver | None) -> Result:
        """The result of all runs, in NumPy. After Ctrl-C the interrupt carries it as ``result``."""
        groups: list[Group] = []
        try:
            for starts in self._waves():
                # The last run stands in for those that a group lacks.
                numbers = np.minimum(np.add.outer(starts, range(self.width)), self.runs[-1])
                self.runner.start(following := [Group(row) for row in numbers])
                self.finished, groups = self.finished + self.runner.results(groups), following
                with saver.attached(groups) if saver else contextlib.nullcontext():
                    self.deadline = self.watch.deadline()
                    self._run_wave(groups, saver)
        except KeyboardInterrupt as interrupt:
            self.stopped = Status.INTERRUPTED
            interrupt.result = self._result(groups) if groups else None  # type: ignore[attr-defined]
            raise
        return self._result(groups)

    def _waves(self) -> list[range]:
        """The first run of each group, in waves of groups that are held in memory together."""
        size, starts = self.width * self.runner.state_bytes + 5000, self.runs[:: self.width]
        if self.watch.intervenes:
            what = f"holding {len(self.runs):,} runs at once for max_time, callback or checkpoint"
            capacity.require(3 * size * len(starts), what, "use fewer runs, or none of these three")
            return [starts]
        count = max(self.threads, min(_WAVE_BYTES // size, 512))
        return [starts[i : i + count] for i in range(0, len(starts), count)]

    def _run_wave(self, groups: list[Group], saver: Saver | None) -> None:
        watch, before = self.watch, self.runs.index(groups[0].runs[0]) // self.width
        interval = 0.05 if watch.callback or watch.max_time is not None else 0.4
        seconds = max(_SHORTEST_CALL, interval * self.threads / len(groups))
        while not self.stopped and (going := [group for group in groups if group.progress < 1]):
            if self.threads > 1:
                threads.for_each(functools.partial(self._advance, seconds), going, self.threads)
            else:
                for group in going:
                    self._advance(seconds, group)
            if watch.on_nan and self.runner.job.debug_nans:
                for x in np.concatenate([self.runner.state(group).suspect for group in going]):
                    if not np.isnan(x).any():
                        watch.on_nan(self.runner.job.space.rounded(x, np))
            done = before + sum(group.progress for group in groups)
            best = np.fmin.reduce([self.best, *(group.best for group in groups if group.nfev)])
            watch.show(done / len(self.runs[:: self.width]), best)
            if saver:
                saver.save_if_due(groups)
            if watch.is_stopped_by(lambda: self._result(groups)):
                self.stopped = Status.CALLBACK
            elif time.monotonic() > self.deadline:
                self.stopped = Status.MAX_TIME
        self.best = np.fmin.reduce([self.best, *(group.best for group in groups)])

    def _advance(self, seconds: float, group: Group) -> None:
        """One chunk, whose length is tuned so that the next takes about ``seconds``."""
        if time.monotonic() > self.deadline and group.runs[0] != self.runs[0]:
            return
        quota, before, began = self.quota, group.nfev, time.monotonic()
        if self.batchwise:
            quota = 0
        elif self.watch.callback:
            quota = min(quota, before / 4 + 1)  # so that it sees a short run too
        self.runner.advance(group, quota, self.deadline)
        spent, took = group.nfev - before, time.monotonic() - began
        self.quota = max(1.0, min(spent * seconds / max(took, 1e-9), 8 * max(spent, self.quota)))

    def _result(self, groups: list[Group]) -> Result:
        parts = self.finished + self.runner.results(groups)
        result = jax.tree.map(lambda *rows: np.concatenate(rows)[: len(self.runs)], *parts)
        status = np.where(result.status == Status.RUNNING, self.stopped, result.status)
        result = result.replace(status=status.astype(np.int32))
        return jax.tree.map(lambda a: a[0], result) if self.single else result

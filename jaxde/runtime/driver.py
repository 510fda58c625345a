"""Driving lanes from Python, in chunks, between which anything may look at them or stop them."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde.backend.settings import Settings
from jaxde.core import capacity, checks
from jaxde.core.result import Result, Status
from jaxde.runtime.lanes import Lane, Runner
from jaxde.runtime.log import Log
from jaxde.runtime.resuming import Saver
from jaxde.storage import files

_WAVE_BYTES = 2**27  # of states held at once, where nothing needs them all
_SHORTEST_CALL = 0.002  # seconds; below this the call itself takes a noticeable share


@dataclasses.dataclass
class Watch:
    """What looks on while the runs go, and what it finds."""

    max_time: float | None = None
    callback: Callable[[Result], Any] | None = None
    checkpoint: Path | None = None
    report: Callable[[float], None] | None = None  # given the share that is done
    on_nan: Callable[[np.ndarray], None] | None = None  # given a point, under `jax.debug_nans`
    log: Log | None = None
    devices: tuple[Any, ...] = ()  # those that the search has used
    compile_seconds: float = 0.0
    run_seconds: float = 0.0
    partial: Result | None = None  # the best so far, after Ctrl-C

    def check(self) -> None:
        """Refuse what a user has given wrongly."""
        if self.max_time is not None:
            checks.within("max_time", self.max_time, 0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(
                f"callback must be a function of the result so far, not {self.callback!r}"
            )

    def is_stopped_by(self, result: Result) -> bool:
        """Whether the callback, given this result, asks to stop."""
        try:
            return bool(self.callback and np.any(self.callback(result)))
        except StopIteration:
            return True

    @property
    def intervenes(self) -> bool:
        """Whether all runs must be at hand together."""
        return any(x is not None for x in (self.max_time, self.callback, self.checkpoint))


class Driver:
    """Runs the given run numbers to their end."""

    def __init__(self, runner: Runner, runs: range, watch: Watch, single: bool) -> None:
        self.runner, self.runs, self.watch, self.single = runner, runs, watch, single
        self.width = runner.placement.width
        alone = runner.evaluator.on_host or runner.evaluator.sequential or runner.placement.stacked
        # One more than the cores fills the gaps in which a thread is in Python.
        self.threads = 1 if alone or len(runs) == 1 else min(capacity.cores() + 1, len(runs))
        if self.threads * runner.scratch > capacity.HARMLESS:
            self.threads = max(1, min(self.threads, runner.placement.room() // runner.scratch))
        # Where nothing looks on, the last call of this program tells how long a chunk may be.
        self.quota = 1.0 if watch.intervenes or watch.report else runner.compiled.quota
        # A host's batch may take any time, so whatever waits for its turn gets one after each.
        waiting = watch.intervenes or watch.report or runner.job.debug_nans or len(runs) > 1
        self.batchwise = runner.evaluator.on_host and bool(waiting)
        self.deadline = math.inf
        self.stopped = Status.RUNNING
        self.finished: list[Result] = []
        self.settings = Settings.current()

    def _waves(self) -> list[range]:
        leaves = jax.tree.leaves(self.runner.form)
        size = self.width * sum(a.size * a.dtype.itemsize for a in leaves) + 5000
        starts = self.runs[:: self.width]
        if self.watch.intervenes:
            what = f"holding {len(self.runs):,} runs at once for max_time, callback or checkpoint"
            capacity.require(3 * size * len(starts), what, "use fewer runs, or none of these three")
            return [starts]
        count = max(self.threads, min(_WAVE_BYTES // size, 512))
        return [starts[i : i + count] for i in range(0, len(starts), count)]

    def _advance(self, lane: Lane, seconds: float) -> None:
        """One chunk, whose length is tuned so that the next takes about ``seconds``."""
        if self.stopped or (time.monotonic() > self.deadline and lane.runs[0] != self.runs[0]):
            return
        quota, before, began = self.quota, lane.nfev, time.monotonic()
        if self.batchwise:
            quota = 0
        elif self.watch.callback:
            quota = min(quota, before / 4 + 1)  # so that it sees a short run too
        self.runner.advance(lane, quota, self.deadline)
        spent, took = lane.nfev - before, time.monotonic() - began
        self.quota = max(1.0, min(spent * seconds / max(took, 1e-9), 8 * max(spent, self.quota)))
        if not self.watch.intervenes:
            self.runner.compiled.quota = self.quota

    def _in_thread(self, lane: Lane, seconds: float) -> None:
        with self.settings.applied():  # they do not follow into threads
            self._advance(lane, seconds)

    def _result(self, lanes: list[Lane]) -> Result:
        parts = self.finished + self.runner.results(lanes)
        result = jax.tree.map(lambda *rows: np.concatenate(rows)[: len(self.runs)], *parts)
        status = np.where(result.status == Status.RUNNING, self.stopped, result.status)
        result = result.replace(status=status.astype(np.int32))
        return jax.tree.map(lambda a: a[0], result) if self.single else result

    def _run_wave(
        self, lanes: list[Lane], pool: ThreadPoolExecutor | None, saver: Saver | None
    ) -> None:
        watch = self.watch
        interval = 0.05 if watch.callback or watch.max_time is not None else 0.4
        seconds = max(_SHORTEST_CALL, interval * self.threads / len(lanes))
        while not self.stopped and (going := [lane for lane in lanes if lane.progress < 1]):
            if pool:
                list(pool.map(lambda lane: self._in_thread(lane, seconds), going))
            else:
                for lane in going:  # `map` would take the user's StopIteration for its own end
                    self._advance(lane, seconds)
            if watch.on_nan and self.runner.job.debug_nans:
                for x in np.concatenate([self.runner.state(lane).suspect for lane in going]):
                    if not np.isnan(x).any():
                        watch.on_nan(self.runner.job.space.rounded(x, np))
            if watch.report:
                done = self.runs.index(lanes[0].runs[0]) // self.width + sum(
                    lane.progress for lane in lanes
                )
                with files.or_warning("the progress"):
                    watch.report(done / len(self.runs[:: self.width]))
            if saver:
                saver.save_if_due(lanes)
            if watch.callback and watch.is_stopped_by(self._result(lanes)):
                self.stopped = Status.CALLBACK
            elif time.monotonic() > self.deadline:
                self.stopped = Status.MAX_TIME

    def run(self, saver: Saver | None) -> Result:
        """The result of all runs, on the host."""
        lanes: list[Lane] = []
        try:
            for starts in self._waves():
                finished = self.runner.results(lanes)
                # The last run stands in for those that a lane lacks.
                numbers = np.minimum(np.add.outer(starts, range(self.width)), self.runs[-1])
                self.finished, lanes = self.finished + finished, [Lane(row) for row in numbers]
                self.runner.start(lanes)
                with contextlib.ExitStack() as exits:
                    if saver:
                        exits.enter_context(saver.attached(lanes))
                    pool = None
                    if self.threads > 1:
                        pool = ThreadPoolExecutor(self.threads)
                        exits.callback(pool.shutdown, cancel_futures=True)
                    if self.watch.max_time is not None:
                        self.deadline = time.monotonic() + self.watch.max_time
                    self._run_wave(lanes, pool, saver)
        except KeyboardInterrupt:
            self.stopped = Status.INTERRUPTED
            self.watch.partial = self._result(lanes) if lanes else None
            raise
        return self._result(lanes)

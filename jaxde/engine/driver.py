"""Driving lanes from Python, in chunks, between which anything may look at them or stop them."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxde.core.result import Result, Status
from jaxde.engine import memory
from jaxde.engine.checkpoint import Checkpoint
from jaxde.engine.host import cores
from jaxde.engine.lanes import Lane, Runner

_WAVE_BYTES = 2**27  # of states held at once, where nothing needs them all
_SHORTEST_CALL = 0.002  # seconds; below this the call itself takes a noticeable share


@dataclasses.dataclass
class Watch:
    """What looks on while the runs go, and what it finds."""

    max_time: float | None = None
    callback: Callable[[Result], Any] | None = None
    checkpoint: Any = None
    report: Callable[[float], None] | None = None  # given the share that is done
    compile_seconds: float = 0.0
    run_seconds: float = 0.0
    partial: Result | None = None  # the best so far, after Ctrl-C

    @property
    def intervenes(self) -> bool:
        """Whether all runs must be at hand together."""
        return any(x is not None for x in (self.max_time, self.callback, self.checkpoint))


class Driver:
    """Runs the given run numbers to their end."""

    def __init__(self, runner: Runner, runs: range, watch: Watch, single: bool) -> None:
        self.runner, self.runs, self.watch, self.single = runner, runs, watch, single
        self.width = runner.layout.width
        self.threads = 1 if runner.on_host or runner.layout.stacked else min(cores(), len(runs))
        self.quota = 1.0
        self.deadline = math.inf
        self.stopped = Status.RUNNING
        self.finished: list[list[np.ndarray]] = []
        self.x64 = jax.enable_x64.value

    def _waves(self) -> list[range]:
        leaves = jax.tree.leaves(self.runner.template)
        size = self.width * sum(a.size * a.dtype.itemsize for a in leaves) + 5000
        starts = self.runs[:: self.width]
        if self.watch.intervenes:
            what = f"holding {len(self.runs):,} runs at once for max_time, callback or checkpoint"
            memory.require(3 * size * len(starts), what, "use fewer runs, or none of these three")
            return [starts]
        count = max(self.threads, min(_WAVE_BYTES // size, 512))
        return [starts[i : i + count] for i in range(0, len(starts), count)]

    def _advance(self, lane: Lane, seconds: float) -> None:
        """One chunk, whose length is tuned so that the next takes about ``seconds``."""
        if self.stopped or (time.monotonic() > self.deadline and lane.runs[0] != self.runs[0]):
            return
        quota, before, began = self.quota, lane.nfev, time.monotonic()
        if self.watch.callback:
            quota = min(quota, before / 4 + 1)  # so that it sees a short run too
        with jax.enable_x64(self.x64):  # the setting does not follow into threads
            self.runner.advance(lane, quota, self.deadline)
        spent, took = lane.nfev - before, time.monotonic() - began
        self.quota = max(1.0, min(spent * seconds / max(took, 1e-9), 8 * max(spent, self.quota)))

    def _result(self, lanes: list[Lane]) -> Result:
        parts = self.finished + [self.runner.outcome(lane) for lane in lanes]
        result = jax.tree.map(lambda a: a[: len(self.runs)], self.runner.result(parts))
        status = np.where(result.status == Status.RUNNING, self.stopped, result.status)
        result = result.replace(status=status.astype(np.int32))
        return jax.tree.map(lambda a: a[0], result) if self.single else result

    def _callback_stops(self, lanes: list[Lane]) -> bool:
        try:
            return bool(self.watch.callback and np.any(self.watch.callback(self._result(lanes))))
        except StopIteration:
            return True

    def _run_wave(self, lanes: list[Lane], pool: Any, checkpoint: Checkpoint | None) -> None:
        watch = self.watch
        interval = 0.05 if watch.callback or watch.max_time is not None else 0.4
        seconds = max(_SHORTEST_CALL, interval * self.threads / len(lanes))
        while not self.stopped and (going := [lane for lane in lanes if lane.progress < 1]):
            list((pool.map if pool else map)(lambda lane: self._advance(lane, seconds), going))
            if watch.report:
                done = len(self.finished) + sum(lane.progress for lane in lanes)
                watch.report(done / len(self.runs[:: self.width]))
            if checkpoint:
                checkpoint.save_if_due(lanes)
            if self._callback_stops(lanes):
                self.stopped = Status.CALLBACK
            elif time.monotonic() > self.deadline:
                self.stopped = Status.MAX_TIME

    def run(self, checkpoint: Checkpoint | None) -> Result:
        """The result of all runs, on the host."""
        lanes: list[Lane] = []
        try:
            for starts in self._waves():
                finished = [self.runner.outcome(lane) for lane in lanes]
                # The last run stands in for those that a lane lacks.
                numbers = np.minimum(np.add.outer(starts, range(self.width)), self.runs[-1])
                self.finished, lanes = self.finished + finished, [Lane(row) for row in numbers]
                with contextlib.ExitStack() as exits:
                    if checkpoint:
                        checkpoint.open(lanes)
                        exits.callback(checkpoint.save, lanes)
                    pool = None
                    if self.threads > 1:
                        pool = ThreadPoolExecutor(self.threads)
                        exits.callback(pool.shutdown, cancel_futures=True)
                    if self.watch.max_time is not None:
                        self.deadline = time.monotonic() + self.watch.max_time
                    self._run_wave(lanes, pool, checkpoint)
        except KeyboardInterrupt:
            self.stopped = Status.INTERRUPTED
            self.watch.partial = self._result(lanes) if lanes else None
            raise
        return self._result(lanes)

"""Evaluating points in processes of our own."""

import collections
import contextlib
import math
import multiprocessing
import os
import signal
import time
import weakref
from collections.abc import Generator
from concurrent import futures
from typing import Any, NamedTuple

import jax

from jaxde.backend.settings import Settings
from jaxde.evaluate.host import remote
from jaxde.evaluate.host.failures import Failure, TimedOut
from jaxde.evaluate.host.function import Host, Supply, is_lost_worker
from jaxde.evaluate.host.shipping import Portable, platforms

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_GRACE = 5  # seconds in which an idle worker may end by itself
LAST_WORD = 0.5  # seconds past `max_time` in which a point that has begun may still finish


def time_left(deadline: float) -> float | None:
    """As a timeout."""
    return None if deadline == math.inf else max(0, deadline - time.monotonic())


Timed = tuple[Any, float]  # an output or a failure, and its seconds
Stream = Generator[tuple[int, Timed], None, None]


class _Task(NamedTuple):
    worker: Any
    places: range  # of its items; empty while the worker starts
    due: float
    began: float = 0.0


def _kill(worker: Any, pids: dict[Any, int]) -> None:
    """End a worker with all that it has started, which may have outlived it."""
    worker.shutdown(kill_workers=True)
    if worker in pids and os.name == "posix":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(pids.pop(worker), signal.SIGKILL)


def _stop(idle: list[Any], busy: dict[Any, _Task], pids: dict[Any, int]) -> None:
    for task in busy.values():
        _kill(task.worker, pids)
    ours = set(pids.values())
    processes = [child for child in multiprocessing.active_children() if child.pid in ours]
    for worker in idle:
        worker.shutdown(wait=False)
    for process in processes:
        process.join(_GRACE)
        if process.is_alive():
            process.terminate()
    idle.clear()
    busy.clear()


class Pool:
    """Processes that each hold the function and its arguments.

    Each is a loky executor of its own, so that one can be killed while the others work.
    """

    def __init__(self, host: Host, payload: bytes, settings: Settings) -> None:
        if multiprocessing.current_process().daemon:
            raise ValueError(
                "this process is itself a pool's worker, and may not start others: "
                "use workers=1 and no timeout"
            )
        self.host, self.size, self.payload = host, host.workers, payload
        # Through the environment they also hold while the user's modules are imported.
        changed = {
            k: v
            for k, v in settings._asdict().items()
            if v != getattr(Settings(), k) or f"JAX_{k.upper()}" in os.environ
        }
        self._environment = {
            f"JAX_{k.upper()}": str(v) for k, v in changed.items() if v is not None
        }
        # Each process that starts JAX on a GPU would reserve three quarters of it.
        self._environment["JAX_PLATFORMS"] = platforms() or "cpu"
        self._environment[_PREALLOCATE] = os.environ.get(_PREALLOCATE, "false")
        # loky would replace a worker that has loaded much, in the time of its next point.
        self._environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e18"
        self._idle: list[Any] = []
        self._busy: dict[Any, _Task] = {}
        self._pids: dict[Any, int] = {}
        self.close = weakref.finalize(self, _stop, self._idle, self._busy, self._pids)

    def _submit(
        self, worker: Any, items: list[Any], args: Any, places: range, seconds: float
    ) -> None:
        try:
            future = worker.submit(
                Portable(remote.evaluate_installed), items[places.start : places.stop], args
            )
        except futures.BrokenExecutor as error:  # it has died this very moment
            (future := futures.Future[Any]()).set_exception(error)
        self._busy[future] = _Task(worker, places, time.monotonic() + seconds, time.monotonic())

    def _has_idle(self) -> bool:
        """Whether a worker is ready. One that died while it waited is no point's fault."""
        living = {child.pid for child in multiprocessing.active_children()}
        for worker in [worker for worker in self._idle if self._pids[worker] not in living]:
            self._idle.remove(worker)
            _kill(worker, self._pids)
        return bool(self._idle)

    def _start(self) -> None:
        import loky

        setup = {"initializer": Portable(remote.install), "initargs": (os.getpid(), self.payload)}
        worker = loky.ProcessPoolExecutor(1, env=self._environment, **setup)
        self._busy[worker.submit(Portable(remote.greet))] = _Task(worker, range(0), math.inf)

    def _points_in(self, item: Any) -> int:
        return len(jax.tree.leaves(item)[0]) if self.host.vectorized else 1

    def map(self, items: list[Any], args: Any, deadline: float) -> Generator[Timed, None, None]:
        """The outputs in order; past the deadline, of those that had begun. None keeps the args."""
        singly = self.host.fragile or deadline < math.inf
        step = 1 if singly else max(1, len(items) // (2 * self.size))
        waiting = collections.deque(
            range(len(items))[i : i + step] for i in range(0, len(items), step)
        )
        outputs: dict[int, Any] = {}
        given, last = 0, math.inf
        while waiting or any(task.places for task in self._busy.values()):
            while waiting and self._has_idle():
                places = waiting.popleft()
                seconds = (self.host.timeout or math.inf) * self._points_in(items[places.start])
                self._submit(self._idle.pop(), items, args, places, seconds)
                last = min(last, max(deadline, time.monotonic()) + LAST_WORD)
            for _ in range(min(len(waiting), self.size - len(self._busy) - len(self._idle))):
                self._start()
            outputs |= self._collect(last)
            if last < math.inf and time.monotonic() > deadline:
                waiting.clear()
            while given in outputs:
                yield outputs.pop(given)
                given += 1

    def stream(self, supply: Supply, deadline: float, size: int | None) -> Stream:
        """Give each free worker the next item at once. Outputs come with their item's number."""
        items: list[Any] = []
        seconds, last = self.host.timeout or math.inf, deadline + LAST_WORD
        for _ in range(self.size - len(self._idle)):
            self._start()
        while True:
            item = [None]
            while self._has_idle() and (item := supply()):
                items += item
                self._submit(self._idle.pop(), items, None, range(len(items))[-1:], seconds)
            working = any(task.places for task in self._busy.values())
            if not working and (not item or time.monotonic() > last):
                return
            for _ in range(self.size - len(self._busy) - len(self._idle)):
                self._start()
            yield from sorted(self._collect(last).items())

    def _collect(self, last: float) -> dict[int, Any]:
        """Wait for points to finish, fail or run out of time. A late one's process is ended."""
        soonest = min(last, *(task.due for task in self._busy.values()))
        futures.wait(self._busy, time_left(soonest), futures.FIRST_COMPLETED)
        found: dict[int, Any] = {}
        for future, task in list(self._busy.items()):
            now, error = time.monotonic(), None
            if future.done():
                error = future.exception()
                if error is not None and not (task.places and self.host.on_error == "skip"):
                    raise error
            elif not task.places or now < min(task.due, last):
                continue
            elif now >= task.due:
                error = TimedOut(f"a point took longer than timeout={self.host.timeout:g} seconds")
            alive = future.done() and not is_lost_worker(error)
            if not task.places:
                self._pids[task.worker] = future.result()
            elif alive and error is None:
                found.update(zip(task.places, future.result(), strict=True))
            else:
                found.update(dict.fromkeys(task.places, (Failure(error), now - task.began)))
            del self._busy[future]
            if alive:
                self._idle.append(task.worker)
            else:
                _kill(task.worker, self._pids)
        return found

"""Evaluating points in other processes: our own, or those of the user's executor."""

import collections
import math
import multiprocessing
import os
import time
import weakref
from concurrent import futures
from typing import Any, NamedTuple

from jaxde.core.settings import Settings
from jaxde.objective import remote
from jaxde.objective.host import is_lost_worker
from jaxde.objective.shipping import Portable

_GRACE = 5  # seconds in which an idle worker may end by itself


def on_executor(
    executor: Any, settings: Settings, fun: Any, args: Any, items: list[Any], deadline: float
) -> list[Any]:
    """The outputs in order. Past the deadline, work that has not begun is dropped."""
    task = Portable(remote.evaluate_under), settings._asdict(), settings != Settings(), fun, args
    pending, outputs = [executor.submit(*task, [item]) for item in items], []
    try:
        for index, future in enumerate(pending):
            if future.cancelled():
                break
            outputs += future.result()
            if time.monotonic() > deadline:
                for later in reversed(pending[index + 1 :]):
                    if not later.cancel():
                        break
    except Exception as error:
        if is_lost_worker(error) and not isinstance(error, futures.BrokenExecutor):
            raise futures.BrokenExecutor(f"a worker died: {error}") from error
        raise
    finally:
        for future in pending:
            future.cancel()
    return outputs


class _Task(NamedTuple):
    worker: Any
    places: range  # of its items; empty while the worker starts


def _stop(idle: list[Any], busy: dict[Any, _Task]) -> None:
    for task in busy.values():
        task.worker.shutdown(kill_workers=True)
    processes = [process for worker in idle for process in worker._processes.values()]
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

    def __init__(self, size: int, payload: bytes, settings: Settings) -> None:
        if multiprocessing.current_process().daemon:
            raise ValueError(
                "this process is itself a pool's worker, and may not start others: use workers=1"
            )
        self.size, self.payload = size, payload
        # Through the environment they also hold while the user's modules are imported.
        changed = {
            k: v
            for k, v in settings._asdict().items()
            if v != getattr(Settings(), k) or f"JAX_{k.upper()}" in os.environ
        }
        self._environment = {
            f"JAX_{k.upper()}": str(v) for k, v in changed.items() if v is not None
        }
        self._idle: list[Any] = []
        self._busy: dict[Any, _Task] = {}
        self.close = weakref.finalize(self, _stop, self._idle, self._busy)

    def _submit(self, worker: Any, items: list[Any], args: Any, places: range) -> None:
        future = worker.submit(
            Portable(remote.evaluate_installed), items[places.start : places.stop], args
        )
        self._busy[future] = _Task(worker, places)

    def _start(self) -> None:
        import loky

        setup = {"initializer": Portable(remote.install), "initargs": (os.getpid(), self.payload)}
        self._submit(
            loky.ProcessPoolExecutor(1, env=self._environment, **setup), [], None, range(0)
        )

    def map(self, items: list[Any], args: Any, deadline: float) -> list[Any]:
        """The outputs in order; past the deadline, of those that had begun. None keeps the args."""
        step = 1 if deadline < math.inf else max(1, len(items) // (2 * self.size))
        waiting = collections.deque(
            range(len(items))[i : i + step] for i in range(0, len(items), step)
        )
        outputs: dict[int, Any] = {}
        while waiting or any(task.places for task in self._busy.values()):
            while waiting and self._idle:
                self._submit(self._idle.pop(), items, args, waiting.popleft())
            for _ in range(min(len(waiting), self.size - len(self._busy) - len(self._idle))):
                self._start()
            for future in futures.wait(self._busy, None, futures.FIRST_COMPLETED).done:
                outputs.update(zip(self._busy[future].places, future.result(), strict=True))
                self._idle.append(self._busy.pop(future).worker)
            if outputs and time.monotonic() > deadline:
                waiting.clear()
        return [outputs[place] for place in range(len(outputs))]

"""Evaluating points on the user's executor, or on Dask."""

import itertools
import math
from collections.abc import Generator
from concurrent import futures
from typing import Any

from jaxde.backend.settings import Settings
from jaxde.evaluate.host import remote
from jaxde.evaluate.host.failures import Failure
from jaxde.evaluate.host.function import Host, Supply, is_dask, is_lost_worker, workers_of
from jaxde.evaluate.host.shipping import ForExecutor, Portable
from jaxde.evaluate.host.workers import LAST_WORD, Stream, Timed, time_left


class Borrowed:
    """The user's executor. ``call`` holds the function and its args."""

    def __init__(self, host: Host, settings: Settings, call: tuple[Any, Any]) -> None:
        self.host, self.executor = host, host.workers
        context = settings._asdict(), settings != Settings()
        self._task = ForExecutor(Portable(remote.evaluate_under)), *context, *call

    def map(self, items: list[Any], deadline: float) -> Generator[Timed, None, None]:
        """The outputs in order. Past the deadline, work that has not begun is dropped."""
        pending = [self.executor.submit(*self._task, [item]) for item in items]
        try:
            for index, future in enumerate(pending):
                if not _finishes(future, deadline):
                    # Dask would also cancel what is under way.
                    futures.wait(pending * is_dask(self.executor), time_left(deadline + LAST_WORD))
                    for later in reversed(pending[max(1, index) :]):
                        if not later.cancel():
                            break
                    if future.cancelled():
                        return
                done = _finishes(future, deadline + LAST_WORD)
                yield self._outcome(future) if done else (Failure(None), math.nan)
        finally:
            for future in pending:
                future.cancel()

    def stream(self, supply: Supply, deadline: float, size: int | None) -> Stream:
        """Give each free worker the next item at once. Outputs come with their item's number."""
        pending: dict[futures.Future[Any], int] = {}
        numbers, size = itertools.count(), size or workers_of(self.host)
        try:
            while True:
                while len(pending) < size and (item := supply()):
                    pending[self.executor.submit(*self._task, item)] = next(numbers)
                wait = time_left(deadline + LAST_WORD)
                if not (done := futures.wait(pending, wait, futures.FIRST_COMPLETED).done):
                    return
                for future in sorted(done, key=pending.__getitem__):
                    yield pending.pop(future), self._outcome(future)
        finally:
            for future in pending:
                future.cancel()

    def _outcome(self, future: futures.Future[Any]) -> Timed:
        try:
            if isinstance(found := future.result(), SystemExit):
                raise found
            return found[0]
        except (Exception, SystemExit) as error:
            # A broken executor is not ours to replace, and would fail every later point.
            if self.host.on_error == "skip" and not isinstance(error, futures.BrokenExecutor):
                return Failure(error), math.nan
            if is_lost_worker(error) and not isinstance(error, futures.BrokenExecutor):
                raise futures.BrokenExecutor(f"a worker died: {error}") from error
            raise


def _finishes(future: futures.Future[Any], deadline: float) -> bool:
    return not future.cancelled() and (
        deadline == math.inf or bool(futures.wait([future], time_left(deadline)).done)
    )

"""Who calls a host function: this process, a pool of our own, or the user's executor."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxde.backend.devices import users_device
from jaxde.backend.settings import Settings
from jaxde.evaluate.host.failures import Failure
from jaxde.evaluate.host.function import Host, Supply

Receive = Callable[[Any, float], None]  # is given an output or a failure, and its seconds


class InProcess:
    """Calls the function in the caller's thread, where its exceptions stay intact."""

    def __init__(self, fun: Callable[..., Any], host: Host, settings: Settings) -> None:
        self.fun, self.settings = fun, settings
        self.skipped = (Exception, SystemExit) if host.on_error == "skip" else ()

    def map(self, items: list[Any], args: Any, deadline: float, receive: Receive) -> None:
        """Hand on each item's output, before the function can write to it again."""
        with self.settings.applied(), users_device():
            for item in items:
                began = time.perf_counter()
                try:
                    output = self.fun(item, *args)
                except self.skipped as error:
                    output = Failure(error)
                receive(output, time.perf_counter() - began)
                if deadline < math.inf and time.monotonic() > deadline:
                    break

    def stream(
        self, supply: Supply, args: Any, deadline: float, size: int | None
    ) -> Iterator[tuple[int, Any, float]]:
        """The number, the output and the seconds of each item that the supply gives."""
        count, found = 0, list[tuple[Any, float]]()
        while items := supply():
            self.map(items, args, math.inf, lambda *timed: found.append(timed))
            yield count, *found.pop()
            count += 1

    def refresh(self) -> None:
        """It has nothing that could be out of date."""

    def close(self) -> None:
        """It has nothing to end."""


class OnWorkers:
    """Has other processes or threads call the function. Our own pool starts when it is needed."""

    def __init__(self, host: Host, args: tuple[Any, ...], settings: Settings) -> None:
        self.host, self.args, self.settings = host, args, settings
        self._pool: Any = None
        self._stale = False
        self._draws = True  # the function may hold a generator of random numbers

    def map(self, items: list[Any], args: Any, deadline: float, receive: Receive) -> None:
        """Hand on each item's output, in order; past the deadline, of those that had begun."""
        if (workers := self._workers(args)) is self._pool:
            outputs = workers.map(items, None if args is self.args else args, deadline)
        else:
            outputs = workers.map(items, deadline)
        with contextlib.closing(outputs):
            for output, seconds in outputs:
                receive(output, seconds)

    def stream(
        self, supply: Supply, args: Any, deadline: float, size: int | None
    ) -> Iterator[tuple[int, Any, float]]:
        """The number, the output and the seconds of each item, as it finishes."""
        with contextlib.closing(self._workers(args).stream(supply, deadline, size)) as outputs:
            for index, (output, seconds) in outputs:
                yield index, output, seconds

    def _workers(self, args: tuple[Any, ...]) -> Any:
        from jaxde.evaluate.host import executors, shipping, workers

        host = self.host
        if not isinstance(host.workers, int):
            payload = None
            if self._draws and not isinstance(host.workers, ThreadPoolExecutor):
                self._draws = False
                with contextlib.suppress(Exception):  # the executor may pickle in its own way
                    payload, self._draws = shipping.payload(host.fun, args)
            if payload is not None and self._draws:
                call: Any = shipping.Packed(host.fun, args, payload), ()
                return executors.Borrowed(host, self.settings, call)
            return executors.Borrowed(host, self.settings, (host.fun, args))
        if self._pool is None or self._stale:
            payload, self._stale = shipping.payload(host.fun, self.args)[0], False
            if self._pool is None or self._pool.payload != payload:
                self.close()
                self._pool = workers.Pool(host, payload, self.settings)
        return self._pool

    def refresh(self) -> None:
        """Keep the pool only if the function and its data are still what it was sent."""
        self._stale = True

    def close(self) -> None:
        """End the pool."""
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()

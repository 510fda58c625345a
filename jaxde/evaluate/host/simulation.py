"""A host function bound to its arguments: serial, on whole batches, or on workers."""

import contextlib
import copy
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxde.backend import identity
from jaxde.backend.devices import users_device
from jaxde.backend.settings import Settings
from jaxde.backend.tracing import is_traced
from jaxde.core import capacity, checks
from jaxde.core.pytrees import leaves_in_order, map_in_order, row_of
from jaxde.core.types import PyTree
from jaxde.evaluate import outputs
from jaxde.evaluate.host.failures import Failure, Tally
from jaxde.evaluate.host.function import Host
from jaxde.evaluate.host.memory import Memory
from jaxde.variables.lending import lending
from jaxde.variables.structure import Structure

_TRACED = object()  # stands in ``args`` for a value that arrives with each batch


class Simulation:
    """Gives a row of outputs for each point. Equal ones share a compiled program."""

    def __init__(
        self, role: str, host: Host, structure: Structure, args: tuple[Any, ...], settings: Settings
    ) -> None:
        self.role, self.host, self.structure, self.settings = role, host, structure, settings
        self.args = args
        if is_traced(leaves_in_order(args)):
            self.args = map_in_order(lambda leaf: _TRACED if is_traced(leaf) else leaf, args)
        self._pool: Any = None
        self._stale = False
        self.memory = Memory(role)
        self._lending = (
            lending(host.fun, structure) if host.in_caller and not host.vectorized else None
        )
        self.extras: dict[bytes, Any] = {}  # the aux of the last batch, by point
        self.records: dict[bytes, tuple[float, Any]] | None = None  # its seconds and errors too
        self._is_upright = self._warned = False
        self.tally = Tally()
        self.keeps_partial = False  # whether somebody will raise `interrupted`
        self.cut = False  # the last batch was not finished
        self.interrupted: KeyboardInterrupt | None = None  # to raise once its rows are told
        self._lock = threading.RLock()  # JAX may run two callbacks at once

    @functools.cached_property
    def _key(self) -> Any:
        return identity.of_value(
            [self.role, vars(self.host), self.structure, self.args, self.settings]
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Simulation) and self._key == other._key

    def __call__(self, x: np.ndarray, inputs: Any = (), deadline: float = math.inf) -> np.ndarray:
        """Past the deadline only the leading points get a row. ``inputs`` are the traced args."""
        left = [np.array(value) for value in reversed(inputs)]
        args = (
            map_in_order(lambda a: left.pop() if a is _TRACED else a, self.args)
            if left
            else self.args
        )

        def evaluate(x: np.ndarray) -> tuple[np.ndarray, bool]:
            return self._evaluate(x, args, deadline), self.cut

        with self._lock:
            if not self.memory.unfinished and self.memory.ahead is None:  # or they are still due
                self.extras = {}
            try:
                if self.host.cache:
                    keys = self._keys(x, inputs)
                    rows, self.cut = self.memory.cached(x, evaluate, keys, self.host.fragile)
                else:
                    rows, self.cut = self.memory.resumed(x, evaluate)
                return rows
            except BaseException:
                self.close()
                raise

    def _for_function(self, x: np.ndarray) -> Any:
        return self.structure.unflatten(x, given=self._lending is not None)

    def _keys(self, x: np.ndarray, inputs: Any) -> list[bytes]:
        """Equal for points that the function cannot tell apart."""
        coarse = self.structure.marks(lambda kind: kind.integral and kind.log)
        plain = np.where(coarse, np.round(np.exp(np.where(coarse, x, 0))), x)
        context = b"".join(np.asarray(a).tobytes() for a in inputs)
        return [context + row.tobytes() for row in plain]

    def _blocks(self, x: np.ndarray) -> list[np.ndarray]:
        # With as many rows as variables, a sum along the wrong axis would go unnoticed.
        (n, dim), workers = x.shape, self.host.workers
        parts = max(1 + (n == dim), workers if isinstance(workers, int) else capacity.cores())
        parts = max(parts, -(-n // (self.host.chunk or n)))
        blocks = [x] if parts == 1 else np.array_split(x, min(parts, n))
        if len(blocks[0]) == dim > 1:
            blocks = [part for block in blocks for part in np.array_split(block, 2) if len(part)]
        return blocks

    def _evaluate(
        self, x: np.ndarray, args: tuple[Any, ...], deadline: float, singly: bool = False
    ) -> np.ndarray:
        if self.host.vectorized:
            blocks = list(x[:, None]) if singly else self._blocks(x)
        else:
            blocks = list(x)
        items = blocks
        if self.records is not None or self.host.has_aux:  # these go by the point as it was
            items = [block.copy() for block in blocks]
        items = items if self.structure.is_vector else list(map(self._for_function, items))
        found: list[Any] = []
        try:
            (self._in_caller if self.host.in_caller else self._on_workers)(
                items, blocks, args, deadline, found
            )
        except KeyboardInterrupt as interrupt:
            if not self.keeps_partial or not found:
                raise
            self.interrupted = interrupt
        self.cut = len(found) < len(blocks)
        if all(issubclass(kind, float) for kind in set(map(type, found))):
            self.tally.points, self.tally.proven = self.tally.points + len(found), True
            return np.array(found)[:, None]
        if self.host.vectorized and not self._is_upright:
            self._check_upright(found, blocks, args)
        if len(blocks) == 1 and type(found[0]) is np.ndarray:
            self.tally.points, self.tally.proven = self.tally.points + len(x), True
            return found[0]
        rows = [self._settled(*pair, args, deadline) for pair in zip(found, blocks, strict=False)]
        if not self.cut and not singly and self.memory.ahead is None:
            self.tally.require_some(self.role)
        return outputs.stacked(self.role, rows)

    def _check_upright(self, found: list[Any], blocks: list[np.ndarray], args: PyTree) -> None:
        """A square of constraints could be lying on its side. One point alone then shows it."""
        shapes = {
            (len(a), a.shape[1] - self.host.with_constraints)
            for a in found
            if type(a) is np.ndarray
        }
        self._is_upright = bool(shapes)
        if shapes and all(rows == count > 1 for rows, count in shapes):
            cut, records, self.records = self.cut, self.records, None
            self._evaluate(blocks[0][:1].copy(), args, math.inf, singly=True)
            self.cut, self.records = cut, records

    def _recorded(self, output: object, seconds: float, block: np.ndarray) -> Any:
        if self.records is not None:
            error, rows = getattr(output, "error", None), np.atleast_2d(block)
            error = error if isinstance(output, Failure) else None
            self.records |= {row.tobytes(): (seconds / len(rows), error) for row in rows}
        return self._checked(output, block)

    def _settled(self, output: Any, block: np.ndarray, args: PyTree, deadline: float) -> np.ndarray:
        """The rows of a block; NaN where it failed."""
        count = len(np.atleast_2d(block))
        if isinstance(output, Failure) and output.error is not None and count > 1:
            return self._evaluate(block, args, math.inf, singly=True)  # to find the points at fault
        self.tally.points += count
        if not isinstance(output, Failure):
            self.tally.proven = True
            return np.atleast_2d(output)
        if output.error is None:
            self.cut = True
            self.memory.abandoned.update(row.tobytes() for row in np.atleast_2d(block))
        else:
            self.tally.note(output.error)
        return np.full((count, 1), np.nan)

    def _note(self, aux: Any, block: np.ndarray) -> None:
        with contextlib.suppress(Exception):  # the function may write to it again
            aux = copy.deepcopy(aux)
        if not self.host.vectorized:
            self.extras[block.tobytes()] = aux
        for index, row in enumerate(block if self.host.vectorized else ()):
            self.extras[row.tobytes()] = row_of(aux, index, len(block))

    def _checked(self, output: object, block: np.ndarray) -> Any:
        if isinstance(output, Failure):
            return output
        if self.host.has_aux:
            output, aux = outputs.split_aux(output)
            self._note(aux, block)
        if self.host.several is not None:
            rows = len(block) if self.host.vectorized else None
            return self.host.several.plain(output, rows, self.host.with_constraints)
        if self.host.with_constraints:
            return outputs.with_constraints(output, block.shape if self.host.vectorized else None)
        if self.host.vectorized:
            return outputs.of_rows(self.role, output, block.shape)
        return output if isinstance(output, float) else outputs.of_point(self.role, output)

    def _in_caller(
        self, items: Any, blocks: Any, args: tuple[Any, ...], deadline: float, found: Any
    ) -> None:
        fun, skipped = (
            self._lending or self.host.fun,
            (Exception, SystemExit) if self.host.on_error == "skip" else (),
        )
        plain = not (self.host.with_constraints or self.host.vectorized or self.host.has_aux)
        timed, plain = deadline < math.inf, plain and self.records is None and not self.host.several
        with self.settings.applied(), users_device():
            for block, item in zip(blocks, items, strict=True):
                began = plain or time.perf_counter()
                try:
                    output = fun(item, *args)
                except skipped as error:
                    output = Failure(error)
                if not (plain and isinstance(output, float)):
                    output = self._recorded(output, time.perf_counter() - began, block)
                found.append(output)
                if timed and time.monotonic() > deadline:
                    break

    def _workers(self, args: tuple[Any, ...]) -> Any:
        """Our own pool, or the user's executor."""
        from jaxde.evaluate.host import executors, shipping, workers

        host, draws = self.host, False
        if not isinstance(host.workers, int):
            if not (self._warned or isinstance(host.workers, ThreadPoolExecutor)):
                with contextlib.suppress(Exception):  # the executor may pickle in its own way
                    draws = shipping.payload(host.fun, args)[1]
            self._warned = True
        elif self._pool is None or self._stale:
            payload, draws = shipping.payload(host.fun, args if args is self.args else ())
            draws, self._stale, self._warned = draws and not self._warned, False, True
            if self._pool is None or self._pool.payload != payload:
                self.close()
                self._pool = workers.Pool(host, payload, self.settings)
        if draws:
            checks.warn(shipping.SAME_DRAWS)
        return self._pool or executors.Borrowed(host, self.settings, args)

    def _on_workers(
        self, items: Any, blocks: Any, args: tuple[Any, ...], deadline: float, found: Any
    ) -> None:
        if (workers := self._workers(args)) is self._pool:
            sizes = [len(np.atleast_2d(block)) for block in blocks]
            given = workers.map(items, sizes, None if args is self.args else args, deadline)
        else:
            given = workers.map(items, deadline)
        with contextlib.closing(given):
            for (output, seconds), block in zip(given, blocks, strict=False):
                found.append(self._recorded(output, seconds, block))

    def streamed(
        self, supply: Callable[[], np.ndarray | None], deadline: float, size: int | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Points with their rows, as they finish. A free worker gets the next point at once."""
        points: list[np.ndarray] = []

        def item() -> list[Any]:
            if time.monotonic() > deadline or (x := supply()) is None:
                return []
            points.append(x[None] if self.host.vectorized else x)
            return [self._for_function(points[-1].copy())]

        while self.host.in_caller and (items := item()):
            self._in_caller(items, points[-1:], self.args, math.inf, found := [])  # type: ignore[var-annotated]
            yield points[-1].ravel(), self._settled(found[0], points[-1], self.args, math.inf)[0]
        if self.host.in_caller:
            return
        with contextlib.closing(self._workers(self.args).stream(item, deadline, size)) as given:
            for index, (output, seconds) in given:
                if not (isinstance(output, Failure) and output.error is None):
                    output = self._recorded(output, seconds, block := points[index])
                    yield block.ravel(), self._settled(output, block, self.args, math.inf)[0]

    def finish(self) -> None:
        """End a call: its workers and its cache. Warn of the points that failed."""
        self.close()
        tally, self.tally = self.tally, Tally()
        tally.report(self.role)

    def refresh(self) -> None:
        """Keep the workers only if the function and its data are still what they were sent."""
        self._stale = True

    def close(self) -> None:
        """End the workers, and forget the cache. The next batch starts anew."""
        with self._lock:
            pool, self._pool, self.memory.seen = self._pool, None, {}
        if pool is not None:
            pool.close()

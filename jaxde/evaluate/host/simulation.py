"""A host function bound to its arguments: serial, on whole batches, or on workers."""

import contextlib
import copy
import functools
import itertools
import math
import threading
import time
from typing import Any

import numpy as np

from jaxde.backend import identity
from jaxde.backend.settings import Settings
from jaxde.backend.tracing import is_traced
from jaxde.core import capacity
from jaxde.core.pytrees import leaves_in_order, map_in_order, row_of
from jaxde.core.types import PyTree
from jaxde.evaluate import outputs
from jaxde.evaluate.host.failures import Failure, Tally
from jaxde.evaluate.host.function import Host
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
        self._seen: dict[bytes, np.ndarray] = {}
        self.extras: dict[bytes, Any] = {}  # the aux of the last batch, by point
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
        with self._lock:
            self.extras = {}
            try:
                if self.host.cache:
                    return self._cached(
                        x, b"".join(np.asarray(a).tobytes() for a in inputs), args, deadline
                    )
                return self._evaluate(np.array(x), args, deadline)  # a copy: it may write to it
            except BaseException:
                self.close()
                raise

    def _blocks(self, x: np.ndarray) -> list[np.ndarray]:
        # With as many rows as variables, a sum along the wrong axis would go unnoticed.
        (n, dim), workers = x.shape, self.host.workers
        parts = max(1 + (n == dim), workers if isinstance(workers, int) else capacity.cores())
        parts = max(parts, -(-n // (self.host.chunk or n)))
        blocks = [x] if parts == 1 else np.array_split(x, min(parts, n))
        if len(blocks[0]) == dim > 1:
            blocks = [part for block in blocks for part in np.array_split(block, 2) if len(part)]
        return blocks

    def _cached(
        self, x: np.ndarray, context: bytes, args: tuple[Any, ...], deadline: float
    ) -> np.ndarray:
        coarse = self.structure.marks(lambda kind: kind.integral and kind.log)
        plain = np.where(coarse, np.round(np.exp(np.where(coarse, x, 0))), x)
        keys = [context + row.tobytes() for row in plain]
        new = {key: row for key, row in zip(keys, x, strict=True) if key not in self._seen}
        found = (
            dict(zip(new, self._evaluate(np.array([*new.values()]), args, deadline), strict=False))
            if new
            else {}
        )
        rows = list(
            itertools.takewhile(
                lambda row: row is not None, (found.get(key, self._seen.get(key)) for key in keys)
            )
        )
        self._seen.update({} if self.cut else found)
        return outputs.stacked(self.role, [np.atleast_2d(row) for row in rows])  # type: ignore[arg-type]

    def _evaluate(
        self, x: np.ndarray, args: tuple[Any, ...], deadline: float, singly: bool = False
    ) -> np.ndarray:
        if self.host.vectorized:
            blocks = list(x[:, None]) if singly else self._blocks(x)
        else:
            blocks = list(x)
        items = blocks if self.structure.is_vector else list(map(self.structure.unflatten, blocks))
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
        if len(blocks) == 1 and type(found[0]) is np.ndarray:
            self.tally.points, self.tally.proven = self.tally.points + len(x), True
            return found[0]
        rows = [self._settled(*pair, args, deadline) for pair in zip(found, blocks, strict=False)]
        if not self.cut and not singly:
            self.tally.require_some(self.role)
        return outputs.stacked(self.role, rows)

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
        if self.host.with_constraints:
            return outputs.with_constraints(output, block.shape if self.host.vectorized else None)
        if self.host.vectorized:
            return outputs.of_rows(self.role, output, block.shape)
        return output if isinstance(output, float) else outputs.of_point(self.role, output)

    def _in_caller(
        self, items: Any, blocks: Any, args: tuple[Any, ...], deadline: float, found: Any
    ) -> None:
        fun, skipped = (
            self.host.fun,
            (Exception, SystemExit) if self.host.on_error == "skip" else (),
        )
        plain = not (self.host.with_constraints or self.host.vectorized or self.host.has_aux)
        timed = deadline < math.inf
        with self.settings.applied():
            for block, item in zip(blocks, items, strict=True):
                try:
                    output = fun(item, *args)
                except skipped as error:
                    output = Failure(error)
                usual = plain and isinstance(output, float)
                found.append(output if usual else self._checked(output, block))
                if timed and time.monotonic() > deadline:
                    break

    def _on_workers(
        self, items: Any, blocks: Any, args: tuple[Any, ...], deadline: float, found: Any
    ) -> None:
        from jaxde.evaluate.host import shipping, workers

        host, fixed = self.host, args is self.args
        if not isinstance(host.workers, int):
            given = workers.on_executor(host, self.settings, args, items, deadline)
        else:
            if self._pool is None or self._stale:
                payload, self._stale = shipping.payload(host.fun, args if fixed else ()), False
                if self._pool is None or self._pool.payload != payload:
                    self.close()
                    self._pool = workers.Pool(host, payload, self.settings)
            sizes = [len(np.atleast_2d(block)) for block in blocks]
            given = self._pool.map(items, sizes, None if fixed else args, deadline)
        with contextlib.closing(given):
            for index, output in enumerate(given):
                found.append(self._checked(output, blocks[index]))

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
            pool, self._pool, self._seen = self._pool, None, {}
        if pool is not None:
            pool.close()

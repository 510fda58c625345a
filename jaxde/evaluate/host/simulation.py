"""A host function bound to its arguments: from a batch of points to a row of outputs for each."""

import contextlib
import copy
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxde.backend import identity
from jaxde.backend.settings import Settings
from jaxde.backend.tracing import is_traced
from jaxde.core.pytrees import leaves_in_order, map_in_order, row_of
from jaxde.evaluate import outputs
from jaxde.evaluate.host.blocks import checked, cut_into_blocks
from jaxde.evaluate.host.crew import InProcess, OnWorkers
from jaxde.evaluate.host.failures import Failure, Tally
from jaxde.evaluate.host.function import Host
from jaxde.evaluate.host.known import KnownOutputs
from jaxde.variables.lending import lending
from jaxde.variables.structure import Structure

_TRACED = object()  # stands in ``args`` for a value that arrives with each batch

Records = dict[bytes, tuple[float, Any]]  # by point: its seconds, and any error


class Simulation:
    """Evaluates batches. Equal simulations share a compiled program."""

    def __init__(
        self, role: str, host: Host, structure: Structure, args: tuple[Any, ...], settings: Settings
    ) -> None:
        self.role, self.host, self.structure, self.settings = role, host, structure, settings
        self.args = args
        if is_traced(leaves_in_order(args)):
            self.args = map_in_order(lambda leaf: _TRACED if is_traced(leaf) else leaf, args)
        lent = lending(host.fun, structure) if host.in_caller and not host.vectorized else None
        self._lends = lent is not None
        self._crew: InProcess | OnWorkers = OnWorkers(host, self.args, settings)
        if host.in_caller:
            self._crew = InProcess(lent or host.fun, host, settings)
        self.known = KnownOutputs(role)
        self.aux: dict[bytes, Any] = {}  # of the last batch, by point
        self.was_cut = False  # the last batch was not finished
        self._tally = Tally()
        self._records: Records | None = None
        self._is_upright = False
        self._interrupt: KeyboardInterrupt | None = None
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

    def __call__(
        self,
        x: np.ndarray,
        inputs: Any = (),
        deadline: float = math.inf,
        keep_partial: bool = False,
    ) -> np.ndarray:
        """A row for each point; past the deadline, only for the leading ones.

        ``inputs`` are the values of the traced args. With ``keep_partial`` Ctrl-C too cuts the
        batch short, and the caller must then call ``raise_any_interrupt``.
        """
        args, left = self.args, [np.array(value) for value in reversed(inputs)]
        if left:
            args = map_in_order(lambda a: left.pop() if a is _TRACED else a, args)
        evaluate = functools.partial(self._evaluate, args, deadline, keep_partial)
        with self._lock:
            if not self.known.has_unasked:
                self.aux = {}
            try:
                if self.host.cache:
                    keys = self._keys(x, inputs)
                    rows, self.was_cut = self.known.cached(x, evaluate, keys, self.host.fragile)
                else:
                    rows, self.was_cut = self.known.resumed(x, evaluate)
                return rows
            except BaseException:
                self.close()
                raise

    def _keys(self, x: np.ndarray, inputs: Any) -> list[bytes]:
        """Equal for points that the function cannot tell apart."""
        coarse = self.structure.marks(lambda kind: kind.integral and kind.log)
        plain = np.where(coarse, np.round(np.exp(np.where(coarse, x, 0))), x)
        context = b"".join(np.asarray(a).tobytes() for a in inputs)
        return [context + row.tobytes() for row in plain]

    def _evaluate(
        self, args: Any, deadline: float, keep_partial: bool, x: np.ndarray, singly: bool = False
    ) -> tuple[np.ndarray, bool]:
        """The rows of the leading points, and whether the batch was cut short."""
        host, found = self.host, list[Any]()
        blocks = list(x[:, None]) if singly else cut_into_blocks(x, host)
        is_noted = self._records is not None or host.has_aux
        is_plain = not (is_noted or host.with_constraints or host.vectorized or host.objectives)
        items = [block.copy() for block in blocks] if is_noted else blocks  # it may write to them
        if not self.structure.is_vector:
            items = [self.structure.unflatten(item, given=self._lends) for item in items]

        def receive(output: object, seconds: float) -> None:
            is_done = is_plain and isinstance(output, float)
            found.append(output if is_done else self._taken(output, seconds, blocks[len(found)]))

        try:
            self._crew.map(items, args, deadline, receive)
        except KeyboardInterrupt as interrupt:
            if not keep_partial or not found:
                raise
            self._interrupt = interrupt
        cut = len(found) < len(blocks)
        if all(issubclass(kind, float) for kind in set(map(type, found))):
            self._tally.note_values(len(found))
            return np.array(found)[:, None], cut
        if host.vectorized and not self._is_upright:
            self._check_upright(found, blocks[0], args)
        if len(blocks) == 1 and type(found[0]) is np.ndarray:
            self._tally.note_values(len(x))
            return found[0], cut
        rows = [self._rows(*pair, args) for pair in zip(found, blocks, strict=False)]
        cut |= any(isinstance(output, Failure) and output.error is None for output in found)
        if not cut and not singly and self.known.ahead is None:
            self.require_some_value()
        return outputs.stacked(self.role, rows), cut

    def _taken(self, output: object, seconds: float, block: np.ndarray) -> Any:
        """A block's output, checked, after its seconds and its aux have been noted."""
        if self._records is not None:
            error, rows = (
                output.error if isinstance(output, Failure) else None,
                np.atleast_2d(block),
            )
            self._records |= {row.tobytes(): (seconds / len(rows), error) for row in rows}
        if isinstance(output, Failure):
            return output
        if self.host.has_aux:
            output, aux = outputs.split_aux(output)
            with contextlib.suppress(Exception):  # the function may write to it again
                aux = copy.deepcopy(aux)
            if self.host.vectorized:
                self.aux |= {x.tobytes(): row_of(aux, i, len(block)) for i, x in enumerate(block)}
            else:
                self.aux[block.tobytes()] = aux
        return checked(self.role, self.host, output, block)

    def _rows(self, output: Any, block: np.ndarray, args: Any) -> np.ndarray:
        """The rows of a block; NaN where it failed."""
        count = len(np.atleast_2d(block))
        if not isinstance(output, Failure):
            self._tally.note_values(count)
            return np.atleast_2d(output)
        if output.error is None:
            self.known.abandon(np.atleast_2d(block))
        elif count > 1:  # to find the points at fault
            return self._evaluate(args, math.inf, False, block, singly=True)[0]
        else:
            self._tally.note_failure(output.error)
        return np.full((count, 1), np.nan)

    def _check_upright(self, found: list[Any], block: np.ndarray, args: Any) -> None:
        """A square of constraints could be lying on its side. One point alone then shows it."""
        matrices = [a for a in found if type(a) is np.ndarray]
        self._is_upright = bool(matrices)
        values = self.host.with_constraints
        if matrices and all(len(a) == a.shape[1] - values > 1 for a in matrices):
            records, self._records = self._records, None
            self._evaluate(args, math.inf, False, block[:1].copy(), singly=True)
            self._records = records

    def streamed(
        self, supply: Callable[[], np.ndarray | None], deadline: float, size: int | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Points with their rows, as they finish. A free worker gets the next point at once."""
        blocks: list[np.ndarray] = []

        def item() -> list[Any]:
            if time.monotonic() > deadline or (x := supply()) is None:
                return []
            blocks.append(x[None] if self.host.vectorized else x)
            return [self.structure.unflatten(blocks[-1].copy(), given=self._lends)]

        with contextlib.closing(self._crew.stream(item, self.args, deadline, size)) as stream:  # type: ignore[type-var]
            for index, output, seconds in stream:
                if not (isinstance(output, Failure) and output.error is None):
                    output = self._taken(output, seconds, block := blocks[index])
                    yield block.ravel(), self._rows(output, block, self.args)[0]

    def keep_records(self) -> Records:
        """From now on, note each point's seconds and error in the dict that this gives."""
        self._records = {}
        return self._records

    @contextlib.contextmanager
    def looking_ahead(self, keep: bool) -> Iterator[None]:
        """A context for evaluating points before the search asks. It may ``keep`` their rows."""
        with self.known.looking_ahead(keep and not self.host.cache):
            yield

    def raise_any_interrupt(self) -> None:
        """Raise the Ctrl-C that cut the last batch short."""
        if self._interrupt is not None:
            raise self._interrupt

    def trust(self) -> None:
        """The function is known to give values somewhere, so failures alone are no error."""
        self._tally.note_values(0)

    def require_some_value(self) -> None:
        """Raise the first error if no point has worked so far."""
        self._tally.require_some(self.role)

    def warn_of_failures(self) -> bool:
        """Warn of the points that have failed so far. Gives whether there are any."""
        return self._tally.report(self.role)

    def refresh(self) -> None:
        """Keep the workers only if the function and its data are still what they were sent."""
        self._crew.refresh()

    def finish(self) -> None:
        """End a call: its workers and its cache. Warn of the points that failed."""
        self.close()
        tally, self._tally = self._tally, Tally()
        tally.report(self.role)

    def close(self) -> None:
        """End the workers, and forget the cache. The next batch starts anew."""
        with self._lock:
            self.known.forget()
            self._crew.close()

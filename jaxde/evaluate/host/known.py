"""Outputs of a host function that need not be computed again."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxde.evaluate import outputs

# From points to the rows of the leading ones, and whether that batch was cut short.
Evaluate = Callable[[np.ndarray], tuple[Any, bool]]


class KnownOutputs:
    """``resumed`` and ``cached`` give what their ``evaluate`` would, with fewer calls of it."""

    def __init__(self, role: str) -> None:
        self.role = role
        self._cached: dict[bytes, np.ndarray] = {}
        self.unfinished: dict[bytes, list[np.ndarray]] = {}  # of a batch that was cut short
        self._abandoned: set[bytes] = set()  # its points that were under way at the deadline
        self.ahead: list[Any] | None = None  # points and rows that the search has yet to ask for
        self._failed: set[bytes] = set()

    @property
    def has_unasked(self) -> bool:
        """Whether it holds, or is gathering, rows that the search has yet to ask for."""
        return bool(self.unfinished) or self.ahead is not None

    @contextlib.contextmanager
    def looking_ahead(self, keep: bool) -> Iterator[None]:
        """A context in which rows are gathered. If they are kept, they then serve the search."""
        self.ahead = ahead = list[Any]()
        try:
            yield
        finally:
            self.ahead = None
            for point, row in ahead if keep else ():
                self.add_unfinished(point.tobytes(), row)

    def add_unfinished(self, point: bytes, row: np.ndarray) -> None:
        """Keep a row for the next time that its point is asked for."""
        self.unfinished.setdefault(point, []).append(row)

    def abandon(self, points: np.ndarray) -> None:
        """These points of the current batch were under way at the deadline, and have no value."""
        self._abandoned.update(point.tobytes() for point in points)

    def forget(self) -> None:
        """Empty the cache."""
        self._cached = {}

    def _leading(self, rows: list[Any]) -> np.ndarray:
        known = itertools.takewhile(lambda row: row is not None, rows)
        return outputs.stacked(self.role, [row[None] for row in known])

    def resumed(self, x: np.ndarray, evaluate: Evaluate) -> tuple[Any, bool]:
        """Without simulating again what an earlier call finished before it was cut short."""
        rows: list[Any] = [None] * len(x)
        new: Sequence[int] = range(len(x))
        if self.unfinished:
            kept = [self.unfinished.get(row.tobytes(), []) for row in x]
            rows = [some.pop() if some else None for some in kept]
            self.unfinished = {point: some for point, some in self.unfinished.items() if some}
            new = [i for i, row in enumerate(rows) if row is None]
        self._abandoned = set()
        lent = x.copy() if len(new) == len(x) else x[new]  # a copy: it may be written to
        found, cut = evaluate(lent) if new else ([], False)
        if self.ahead is not None:
            self.ahead += zip(x, found, strict=False)
        if len(new) == len(x) and not cut:
            return found, cut
        for index, row in zip(new, found, strict=False):
            rows[index] = row
        for point, row in zip(x, rows, strict=True) if cut else ():
            if row is not None and point.tobytes() not in self._abandoned:
                self.add_unfinished(point.tobytes(), row)
        return self._leading(rows), cut

    def cached(
        self, x: np.ndarray, evaluate: Evaluate, keys: list[bytes], retry: bool
    ) -> tuple[Any, bool]:
        """With one simulation for each key. With ``retry``, one that fails gets a second."""
        new = {key: row for key, row in zip(keys, x, strict=True) if key not in self._cached}
        rows, cut = self.resumed(np.array([*new.values()]), evaluate) if new else ([], False)
        found = dict(zip(new, rows, strict=False))
        for key, row in () if cut else found.items():
            if retry and np.isnan(row).all() and key not in self._failed:
                self._failed.add(key)
            else:
                self._cached[key] = row
        return self._leading([found.get(key, self._cached.get(key)) for key in keys]), cut

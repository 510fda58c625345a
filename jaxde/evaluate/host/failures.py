"""Points at which a simulation gave no value."""

import collections
import traceback
from typing import NamedTuple

from jaxde.core import checks
from jaxde.evaluate.host.function import is_lost_worker


class TimedOut(TimeoutError):
    """A point took longer than ``timeout``."""


class Failure(NamedTuple):
    """In place of an output. Without an error, the point was abandoned at ``max_time``."""

    error: BaseException | None


_RAISED = "raised an exception"


def _cause(error: BaseException) -> str:
    if isinstance(error, TimedOut):
        return "timed out"
    return "lost their process" if is_lost_worker(error) else _RAISED


class Tally:
    """What became of the points of one call."""

    def __init__(self) -> None:
        self.points = 0
        self.proven = False  # some point has given a value
        self.causes: collections.Counter[str] = collections.Counter()
        self.first: BaseException | None = None  # the first exception, or else the first failure

    def note_values(self, count: int) -> None:
        """Count points that gave a value."""
        self.points, self.proven = self.points + count, True

    def note_failure(self, error: BaseException) -> None:
        """Count a failed point."""
        self.points += 1
        self.causes[_cause(error)] += 1
        if self.first is None or _cause(error) == _RAISED != _cause(self.first):
            self.first = error

    def require_some(self, role: str) -> None:
        """Raise the first error if no point has worked so far."""
        if not self.proven and self.first is not None:
            self.causes.clear()
            self.first.add_note(f"The {role} failed at every point of the first population.")
            raise self.first

    def report(self, role: str) -> bool:
        """Warn, if any point failed. Gives whether it did."""
        if self.causes:
            causes = ", ".join(f"{count:,} {cause}" for cause, count in self.causes.items())
            checks.warn(
                f"the {role} failed at {self.causes.total():,} of {self.points:,} points, which "
                f"were ranked last: {causes}. The first error:\n"
                + "".join(traceback.format_exception(self.first))  # type: ignore[arg-type]
            )
        return bool(self.causes)

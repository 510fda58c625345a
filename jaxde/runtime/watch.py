"""What looks on while runs go: the clock, the callback, the progress bar, the log and the file."""

import dataclasses
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxde.core import files
from jaxde.core.result import Result
from jaxde.runtime.log import Log
from jaxde.runtime.progress import Report


class Watch(NamedTuple):
    """All of it acts in Python, between two calls of a compiled program."""

    max_time: float | None = None
    callback: Callable[[Result], Any] | None = None
    checkpoint: Path | None = None
    report: Report | None = None
    log: Log | None = None
    on_nan: Callable[[np.ndarray], None] | None = None  # given a point, under `jax.debug_nans`

    @property
    def intervenes(self) -> bool:
        """Whether it may stop or save the runs, which must then all be at hand together."""
        return any(part is not None for part in (self.max_time, self.callback, self.checkpoint))

    def deadline(self) -> float:
        """The time at which runs that begin now must stop, by ``time.monotonic``."""
        return math.inf if self.max_time is None else time.monotonic() + self.max_time

    def show(self, share: float, best: float) -> None:
        """Move the progress bar, if there is one."""
        if self.report:
            with files.or_warning("the progress"):
                self.report(share, best)

    def is_stopped_by(self, result: Callable[[], Result]) -> bool:
        """Whether there is a callback, and given ``result()`` it asks to stop."""
        try:
            return bool(self.callback and np.any(self.callback(result())))
        except StopIteration:
            return True


@dataclasses.dataclass
class Costs:
    """What a search has taken, also if it was interrupted."""

    devices: tuple[Any, ...] = ()
    compile_seconds: float = 0.0
    run_seconds: float = 0.0

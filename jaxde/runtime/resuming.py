"""Between a checkpoint and the groups: resuming from it, and saving to it as they go."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jaxde.core import files
from jaxde.engine.job import named
from jaxde.runtime import witness
from jaxde.runtime.runner import Group, Runner
from jaxde.storage.checkpoint import Checkpoint, Origin

_INTERVAL = 2.0  # seconds


class Saver:
    """Keeps the runs of this process in one file."""

    def __init__(self, path: Path, runner: Runner, runs: range, origin: Origin) -> None:
        self.runner, self.runs, self.domain = runner, runs, origin.domain
        self.file = Checkpoint(path, runner.job, runner.evaluator, runner.seed, runs, origin)
        self._due, hosted = 0.0, runner.evaluator.hosted
        self._simulations = hosted.simulations if hosted else []

    @contextlib.contextmanager
    def attached(self, groups: list[Group]) -> Iterator[None]:
        """Resume from the file, or create it. No other call can have it until it is saved."""
        with self.file.locked():
            if self.file.path.exists():
                self._resume(groups)
            else:
                self.file.residuals["traced"] = witness.traced_residuals(self.runner, self.domain)
                self._write(groups)  # a path that cannot be written is refused before any work
            try:
                yield
            finally:
                self._save(groups)

    def _resume(self, groups: list[Group]) -> None:
        stored = self.file.read(self.runner.form)
        for simulation in self._simulations if np.any(stored.state.nfev) else ():
            simulation.trust()
        if not stored.is_certain and stored.state.nfev[0] > 0:
            cause = witness.contradiction(self.runner, self.runs.start, stored, self.domain)
            if cause:
                raise self.file.foreign(cause)
        for simulation, kept in zip(self._simulations, self.file.unfinished, strict=False):
            for point, row in kept:
                simulation.known.add_unfinished(bytes.fromhex(point), np.array(row))
        state = self.file.extended(stored.state)
        for group in groups:
            part = jax.tree.map(lambda a, rows=group.runs - self.runs.start: a[rows], state)
            self.runner.restore(group, part)

    def _write(self, groups: list[Group]) -> None:
        if groups[0].witness is not None:
            self.file.residuals["host"] = witness.listed(groups[0].witness.residuals)
        self.file.unfinished = [
            [
                (point.hex(), row.tolist())
                for point, rows in own.known.unfinished.items()
                for row in rows
            ]
            for own in self._simulations
        ]
        states = [named(self.runner.state(group)) for group in groups]
        self.file.write(
            {
                name: np.concatenate([s[name] for s in states])[: len(self.runs)]
                for name in states[0]
            }
        )

    def _save(self, groups: list[Group]) -> None:
        began = time.monotonic()
        with files.or_warning(f"the checkpoint {self.file.path}"):
            self._write(groups)
        now = time.monotonic()
        self._due = now + max(_INTERVAL, 10 * (now - began))

    def save_if_due(self, groups: list[Group]) -> None:
        """Write the file every few seconds, and never for more than a tenth of the time."""
        if time.monotonic() >= self._due:
            self._save(groups)

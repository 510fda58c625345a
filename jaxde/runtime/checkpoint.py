"""Saving the state of all runs, and resuming from it."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.core import files
from jaxde.core.bounds import Domain
from jaxde.core.files import digest
from jaxde.core.protocol import describe
from jaxde.core.result import Status
from jaxde.engine.job import State, named
from jaxde.runtime import extension, migration, witness
from jaxde.runtime.fingerprint import inside_objects
from jaxde.runtime.lanes import Lane, Runner

_KIND = "checkpoint"
_BUDGETS = "max_evals", "max_generations"
_INTERVAL = 2.0  # seconds


class Origin(NamedTuple):
    """What a checkpoint must know of the call, beyond its job."""

    domain: Domain
    args: Any
    constraints: int


def own_file(path: Path) -> Path:
    """Under ``jax.distributed`` each process has one."""
    return path.with_name(f"{path.name}.{jax.process_index()}") if jax.process_count() > 1 else path


class Begun(NamedTuple):
    """What the call that began a checkpoint decided for all later ones."""

    float32: bool
    budgets: tuple[int, int]  # of evaluations and generations, from which sizes were chosen


def begun(path: Path | None) -> Begun | None:
    """Read it, if the file is there."""
    if path is None or not own_file(path).is_file():
        return None
    header = files.load(own_file(path), _KIND)[0]
    return Begun(header["settings"]["dtype"].startswith("float32"), _first_budgets(header))


def _first_budgets(header: dict[str, Any]) -> Any:
    return tuple(header.get("budgets") or (int(header["settings"][name]) for name in _BUDGETS))


class Checkpoint:
    """One file that holds every run of this process."""

    def __init__(self, path: Path, runner: Runner, runs: range, origin: Origin) -> None:
        self.path, self.runner, self.runs, self.origin = own_file(path), runner, runs, origin
        job, objective = runner.job, runner.objective
        self.settings: dict[str, Any] = {
            "algorithm": describe(job.algorithm),
            "variables": job.space.dim,
            "dtype": f"{job.space.dtype}, counted in {job.max_evals.dtype}",
            "bounds": digest(origin.domain.stored_space()),
            "constraints": origin.constraints,
            "host": objective.on_host,
            "args": digest(origin.args),
            "x0": digest(job.x0),
            "seed": digest(runner.seed),
            "runs": [runs.start, runs.stop],
            "history": job.history,
        }
        for name in "max_evals", "max_generations", "target", "tol":
            self.settings[name] = str(getattr(job, name))
        if kinds := origin.domain.structure.kinds:
            self.settings["names"] = [kind.described() for kind in kinds]
        self._budgets = [int(getattr(job, name)) for name in _BUDGETS]
        self._objects: dict[str, Any] = inside_objects(origin.args)
        # Equal programs and data need no test of values, which rounding could fail.
        texts = [str(program.jaxpr) for program in objective.programs]
        self._code = None if objective.on_host else digest((texts, objective))
        self._due = 0.0
        self._lineage: Any = None

    def open(self, lanes: list[Lane]) -> None:
        """Resume from the file, or create it."""
        if self.path.is_dir():
            raise ValueError(f"the checkpoint {self.path} is a folder: name a file")
        if not self.path.exists():
            self._write(lanes)  # a path that cannot be written is refused before any work
            return
        header, arrays = files.load(self.path, _KIND)
        stored = migration.current(header, arrays, self.runner, self.origin.domain)
        share = self._extension(stored.settings)
        self._budgets = _first_budgets(header)
        if self.runner.objective.hosted is not None and np.any(arrays["nfev"]):
            for simulation in self.runner.objective.hosted.simulations:
                simulation.tally.proven = True
        objects = {name: self._objects.get(name) for name in header.get("objects", ())}
        for there, here in (stored.settings, self.settings), (header.get("objects", {}), objects):
            if changed := files.differences(there, here):
                raise self._foreign(f"they differ in {changed}")
        self._objects = objects if "objects" in header else self._objects
        state = self._state(stored.arrays)
        if state.nfev[0] > 0 and (self._code is None or self._code != header.get("code")):
            cause = witness.contradiction(stored.witness(), self.runs.start, state, stored.exact)
            if cause:
                raise self._foreign(cause)
        self._lineage = stored.lineage
        state = state if share is None else extension.extended(self.runner.job, state, share)
        for lane in lanes:
            part = jax.tree.map(lambda a, rows=lane.runs - self.runs.start: a[rows], state)
            self.runner.restore(lane, part)
            lane.progress = float(np.all(part.status != Status.RUNNING))

    def _extension(self, settings: dict[str, Any]) -> float | None:
        """If the budget has grown: the old one as a share of the new. The settings then take it."""
        old, new = ([int(side[name]) for name in _BUDGETS] for side in (settings, self.settings))
        if old == new or any(a > b for a, b in zip(old, new, strict=True)):
            return None
        settings.update({name: self.settings[name] for name in _BUDGETS})
        return min(max(a, 1) / max(b, 1) for a, b in zip(old, new, strict=True))

    def _state(self, arrays: dict[str, Any]) -> State:
        form, count = self.runner.form, len(self.runs)
        wanted = {name: ((count, *a.shape), a.dtype) for name, a in named(form).items()}
        if wanted != {name: (a.shape, a.dtype) for name, a in arrays.items()}:
            raise self._foreign("the algorithm's state has another form")
        state = jax.tree.unflatten(
            jax.tree.structure(form._replace(suspect=None)), map(arrays.get, wanted)
        )
        return state._replace(suspect=None if form.suspect is None else np.nan * state.best.x)

    def _foreign(self, cause: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} is from another job: {cause}. It was left as it is: "
            "repeat the call that wrote it, or name another file"
        )

    def _write(self, lanes: list[Lane]) -> None:
        states = [named(self.runner.state(lane)) for lane in lanes]
        arrays = {n: np.concatenate([s[n] for s in states])[: len(self.runs)] for n in states[0]}
        # What the run itself changes, such as a count of calls, is no part of the job.
        self._objects = dict(self._objects.items() & inside_objects(self.origin.args).items())
        header = {
            "settings": self.settings,
            "objects": self._objects,
            "code": self._code,
            "lineage": self._lineage,
            "budgets": self._budgets,
        }
        files.save(self.path, _KIND, header, arrays)

    def save(self, lanes: list[Lane]) -> None:
        """Write the file, or warn."""
        began = time.monotonic()
        with files.or_warning(f"the checkpoint {self.path}"):
            self._write(lanes)
        now = time.monotonic()
        self._due = now + max(_INTERVAL, 10 * (now - began))

    def save_if_due(self, lanes: list[Lane]) -> None:
        """Write the file every few seconds, and never for more than a tenth of the time."""
        if time.monotonic() >= self._due:
            self.save(lanes)

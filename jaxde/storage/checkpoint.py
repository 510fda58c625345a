"""The file that holds the state of all runs, and the job that they belong to."""

import contextlib
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.algorithms.auto.probing import ProbingPortfolio
from jaxde.core import contents, files
from jaxde.core.files import digest
from jaxde.core.protocol import describe
from jaxde.core.types import Seed
from jaxde.engine.job import Job, State, named
from jaxde.evaluate.evaluator import Evaluator
from jaxde.planning.frugal import is_planned
from jaxde.storage import extension, migration
from jaxde.storage.fingerprint import Code, inside_objects
from jaxde.variables.bounds import Domain

_KIND = "checkpoint"
_BUDGETS = "max_evals", "max_generations"


class Origin(NamedTuple):
    """What a checkpoint must know of the call, beyond its job."""

    domain: Domain
    args: Any
    constraints: int
    objectives: Any = None  # their names or their number, if there are several
    workers: int = 1  # that the batches are to fill


def own_file(path: Path) -> Path:
    """Under ``jax.distributed`` each process has one."""
    return path.with_name(f"{path.name}.{jax.process_index()}") if jax.process_count() > 1 else path


class Decisions(NamedTuple):
    """What the call that began a checkpoint decided for all later ones."""

    narrow: bool  # it ran with x64 off
    single: bool  # it searched in float32
    planned: bool  # the default took its way for small budgets
    probes: bool  # the default began with a probe
    budgets: list[int]  # of evaluations and generations, from which sizes were chosen
    objectives: Any  # as in an `Origin`
    tolerance: float | None  # of equalities by default, if that is absolute
    workers: int  # that its batches were to fill


def decisions(path: Path) -> Decisions | None:
    """The decisions in a file's header; None if there is no file yet."""
    if not own_file(path).is_file():
        return None
    header = migration.with_decisions(files.header(own_file(path), _KIND))
    objectives, single = (
        header["settings"].get("objectives"),
        "float32" in header["settings"]["dtype"],
    )
    return Decisions(
        header["narrow"],
        single,
        header["planned"],
        header["probes"],
        header["budgets"],
        objectives,
        header["tolerance"],
        header["workers"],
    )


class Stored(NamedTuple):
    """What a checkpoint holds."""

    state: State
    is_certain: bool  # its header proves that it is this objective's
    lineage: dict[str, Any] | None  # how the first population was drawn, if not as it is now
    residuals: dict[str, list[float]]
    is_edited: bool  # the code has changed, or may have


class Checkpoint:
    """One file that holds every run of this process."""

    def __init__(
        self, path: Path, job: Job, evaluator: Evaluator, seed: Seed, runs: range, origin: Origin
    ) -> None:
        self.path, self.job, self.evaluator = own_file(path), job, evaluator
        self.runs, self.origin = runs, origin
        self.settings: dict[str, Any] = {
            "algorithm": describe(job.algorithm),
            "variables": job.space.dim,
            "dtype": f"{job.space.dtype}, counted in {job.max_evals.dtype}",
            "bounds": digest(origin.domain.stored_space()),
            "constraints": origin.constraints,
            "host": evaluator.on_host,
            "args": digest(origin.args),
            "x0": digest(job.x0),
            "seed": digest(seed),
            "runs": [runs.start, runs.stop],
            "history": job.history,
        }
        for name in "max_evals", "max_generations", "target", "tol":
            self.settings[name] = str(getattr(job, name))
        if kinds := origin.domain.structure.kinds:
            self.settings["names"] = [kind.described() for kind in kinds]
        if origin.objectives:
            self.settings["objectives"] = origin.objectives
        self._budgets = [int(getattr(job, name)) for name in _BUDGETS]
        self._objects: dict[str, Any] = inside_objects(origin.args)
        self._code = Code.of(evaluator)
        self._hosts = [s.host.fun for s in evaluator.hosted.simulations] if evaluator.hosted else []
        self._contents, self._tolerance = contents.of(self._hosts), None
        self._lineage: dict[str, Any] | None = None
        self._share: float | None = None
        self.unfinished: list[Any] = []  # for each host function, its outputs in a batch cut short
        self.residuals: dict[str, list[float]] = {}  # see `runtime/witness.py`

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """A context in which no other call has the file."""
        if self.path.is_dir():
            raise ValueError(f"the checkpoint {self.path} is a folder: name a file")
        target = Path(os.path.realpath(self.path))
        return files.locked(
            target.with_name(f".{target.name}.lock"),
            f"the checkpoint {self.path} is in use by another call: wait for it to end, or name "
            "another file",
        )

    def read(self, form: State) -> Stored:
        """What it holds, unless its header shows another job. ``form`` is that of one run."""
        header, arrays = files.load(self.path, _KIND)
        decided = migration.with_decisions(header)
        self._budgets, self._tolerance = decided["budgets"], decided["tolerance"]
        header, arrays = migration.current(header, arrays, self.job, form, self.origin.domain)
        self._share = self._extension(header["settings"])
        objects = {name: self._objects.get(name) for name in header.get("objects", ())}
        for there, here in (
            (header["settings"], self.settings),
            (header.get("objects", {}), objects),
        ):
            if changed := files.differences(there, here):
                raise self.foreign(f"they differ in {changed}")
        if "fingerprint" not in header:
            certain = migration.is_same_code(header, self.evaluator)
        elif (
            self._code.has_other_data(code := Code(*header["fingerprint"])) and arrays["nfev"].any()
        ):
            raise self.foreign("the data or the limits of the objective or a constraint differ")
        else:
            certain = self._code.is_certainly(code)
        self._objects = objects if "objects" in header else self._objects
        self._lineage, self.residuals = header["lineage"], header.get("residuals", {})
        self.unfinished = header.get("unfinished", [])
        is_edited = (
            "contents" not in header
            or contents.is_edited(header["contents"], self._contents)
            or header["fingerprint"][:2] != list(self._code[:2])
        )
        return Stored(self._state(arrays, form), certain, self._lineage, self.residuals, is_edited)

    def extended(self, state: State) -> State:
        """The state that was read, fitted to this call's budget."""
        return state if self._share is None else extension.extended(self.job, state, self._share)

    def _extension(self, settings: dict[str, Any]) -> float | None:
        """If the budget has grown: the old one as a share of the new. The settings then take it."""
        old, new = ([int(side[name]) for name in _BUDGETS] for side in (settings, self.settings))
        if old == new or any(a > b for a, b in zip(old, new, strict=True)):
            return None
        settings.update({name: self.settings[name] for name in _BUDGETS})
        return min(max(a, 1) / max(b, 1) for a, b in zip(old, new, strict=True))

    def _state(self, arrays: dict[str, Any], form: State) -> State:
        count = len(self.runs)
        wanted = {name: ((count, *a.shape), a.dtype) for name, a in named(form).items()}
        if wanted != {name: (a.shape, a.dtype) for name, a in arrays.items()}:
            raise self.foreign("the algorithm's state has another form")
        state = jax.tree.unflatten(
            jax.tree.structure(form._replace(suspect=None)), map(arrays.get, wanted)
        )
        return state._replace(suspect=None if form.suspect is None else np.nan * state.best.x)

    def foreign(self, cause: str) -> ValueError:
        """The error for a file of another job."""
        return ValueError(
            f"the checkpoint {self.path} is from another job: {cause}. It was left as it is: "
            "repeat the call that wrote it, or name another file"
        )

    def write(self, arrays: dict[str, np.ndarray]) -> None:
        """Store the named arrays of a state, each with a leading axis of runs."""
        # What the run itself changes, such as a count of calls, is no part of the job.
        self._objects = dict(self._objects.items() & inside_objects(self.origin.args).items())
        self._contents = contents.steady(self._contents, self._hosts)
        header = {
            "settings": self.settings,
            "objects": self._objects,
            "fingerprint": self._code,
            "residuals": self.residuals,
            "lineage": self._lineage,
            "narrow": self.job.max_evals.dtype == np.int32,
            "planned": is_planned(self.job.algorithm),
            "probes": isinstance(self.job.algorithm, ProbingPortfolio),
            "budgets": self._budgets,
            "tolerance": self._tolerance,
            "workers": self.origin.workers,
            "contents": self._contents,
            "unfinished": self.unfinished,
        }
        files.save(self.path, _KIND, header, arrays)

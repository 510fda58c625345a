"""Saving the state of all runs, and resuming from it."""

import hashlib
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde.core import files
from jaxde.core.protocol import describe
from jaxde.core.result import Status
from jaxde.engine.lanes import Lane, Runner

_KIND = "checkpoint"
_INTERVAL = 2.0  # seconds


def digest(tree: Any) -> str:
    """A short hash of the numbers and strings in a pytree."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | str):
            array = np.asarray(leaf)
            if array.dtype.kind != "O":
                total.update(str(array.shape).encode() + array.tobytes())
    return total.hexdigest()[:16]


def _named(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): a for path, a in leaves}


class Checkpoint:
    """One file that holds every run of this process."""

    def __init__(self, path: Any, runner: Runner, runs: range, key: Any, args: Any) -> None:
        self.path, self.runner, self.runs = Path(path).expanduser(), runner, runs
        if jax.process_count() > 1:
            self.path = self.path.with_name(f"{self.path.name}.{jax.process_index()}")
        job, space = runner.job, runner.job.space
        self.settings = {
            "algorithm": describe(job.algorithm),
            "variables": space.dim,
            "dtype": f"{space.dtype}, counted in {job.max_evals.dtype}",
            "bounds": digest(space),
            "constraints": len(runner.objective.constraints),
            "host": runner.on_host,
            "args": digest(args),
            "x0": digest(job.x0),
            "seed": digest(key),
            "runs": [runs.start, runs.stop],
            "history": job.history,
        }
        for name in "max_evals", "max_generations", "target", "tol":
            self.settings[name] = str(getattr(job, name))
        self._due = 0.0

    def open(self, lanes: list[Lane]) -> None:
        """Resume from the file, or create it."""
        if self.path.is_dir():
            raise ValueError(f"the checkpoint {self.path} is a folder: name a file")
        if not self.path.exists():
            self.save(lanes)
            self._due = 0.0  # again after the first batch, which marks it as this objective's
            return
        header, arrays = files.load(self.path, _KIND)
        if changed := files.differences(header.get("settings", {}), self.settings):
            raise self._foreign(f"they differ in {changed}")
        template = _named(self.runner.template)
        wanted = {name: ((len(self.runs), *a.shape), a.dtype) for name, a in template.items()}
        if wanted != {name: (a.shape, a.dtype) for name, a in arrays.items()}:
            raise self._foreign("the algorithm's state has another form")
        state = jax.tree.unflatten(
            jax.tree.structure(self.runner.template), [arrays[n] for n in template]
        )
        if state.nfev[0] > 0:
            self._check_objective(np.array(jax.tree.leaves(state.witness))[:, 0])
        for lane in lanes:
            part = jax.tree.map(lambda a, rows=lane.runs - self.runs.start: a[rows], state)
            self.runner.restore(lane, part)
            lane.progress = float(np.all(part.status != Status.RUNNING))

    def _check_objective(self, stored: np.ndarray) -> None:
        """Compare values, not code: a function has no identity that outlasts its process."""
        first = self.runner.witness(self.runs.start)
        if np.allclose(first, stored, rtol=100 * np.finfo(first.dtype).eps, atol=0, equal_nan=True):
            return
        # A function that disagrees with itself is noisy, and so cannot be told from another.
        if np.array_equal(first, self.runner.witness(self.runs.start), equal_nan=True):
            raise self._foreign(
                f"the objective or a constraint differs: one point gave {stored} there, "
                f"and gives {first} here"
            )

    def _foreign(self, cause: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} is from another job: {cause}. It was left as it is: "
            "repeat the call that wrote it, or name another file"
        )

    def save(self, lanes: list[Lane]) -> None:
        """Write the file."""
        began = time.monotonic()
        states = [_named(self.runner.state(lane)) for lane in lanes]
        arrays = {n: np.concatenate([s[n] for s in states])[: len(self.runs)] for n in states[0]}
        files.save(self.path, _KIND, {"settings": self.settings}, arrays)
        now = time.monotonic()
        self._due = now + max(_INTERVAL, 10 * (now - began))

    def save_if_due(self, lanes: list[Lane]) -> None:
        """Write the file every few seconds, and never for more than a tenth of the time."""
        if time.monotonic() >= self._due:
            self.save(lanes)

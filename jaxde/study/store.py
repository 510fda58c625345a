"""A study's folder: its settings, and one file for each finished cell."""

import contextlib
import hashlib
import importlib.metadata
import json
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxde
from jaxde.core import contents, files
from jaxde.study.cells import Cell, Outcome

_GROUPS = ("runs", "curves", "parameters")
# Columns that the papers' grids lacked in an earlier release.
_ADDED_SINCE = "hsde-approx", "cma-es", "cr-fm-nes", "pgpe", "arrde"


def slug(text: str) -> str:
    """Text made safe as part of a file name."""
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-").lower()[:60]


def cell_name(cell: Cell) -> str:
    """A readable name that differs whenever the settings do."""
    code = hashlib.sha256(json.dumps(cell.settings(), sort_keys=True).encode()).hexdigest()[:10]
    return f"{slug(cell.problem.name)}_{cell.dim}_{slug(cell.label)}_{code}"


def versions() -> dict[str, str]:
    """The libraries that shape the results."""
    others = {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")
    }
    return {"jaxde": jaxde.__version__, **others}


def _summary(cells: list[dict[str, Any]]) -> dict[str, Any]:
    names = dict.fromkeys(name for cell in cells for name in cell)
    return {name: sorted({str(cell[name]) for cell in cells if name in cell}) for name in names}


class Store:
    """Reads and writes the cells of one study."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._code: dict[str, dict[str, str]] = {}  # of each cell, as it was before any ran

    def _path(self, name: str) -> Path:
        return self.folder / "cells" / f"{name}.npz"

    @contextlib.contextmanager
    def claimed(self, cells: dict[str, Cell]) -> Iterator[dict[str, Outcome]]:
        """Hold the folder, which must be free, and new or this very study's. Yield its cells."""
        if self.folder.is_file():
            raise ValueError(f"{self.folder} is a file: name a folder for the study")
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = self.folder / "study.json"
        self._check(manifest, cells)
        refusal = f"another study is running in {self.folder}: wait for it"
        with files.locked(self.folder / ".lock", refusal):
            if not manifest.exists() or set(self._stored(manifest)) != set(cells):
                header = {"cells": {name: cell.settings() for name, cell in cells.items()}}
                files.write_atomically(manifest, files.stamp("study", header).encode())
            self._code = {name: contents.of(cell.code()) for name, cell in cells.items()}
            found = {name: self._load(name, cell) for name, cell in cells.items()}
            yield {name: outcome for name, outcome in found.items() if outcome is not None}

    def _stored(self, manifest: Path) -> dict[str, Any]:
        stored = files.unstamp(manifest, "study", manifest.read_bytes()).get("cells")
        if not stored or not isinstance(stored, dict):
            raise files.damaged(manifest, "study")
        return stored

    def _check(self, manifest: Path, cells: dict[str, Cell]) -> None:
        advice = "Nothing was changed: choose another folder"
        if not manifest.exists():
            ours = "cells", "outdated", "tables", "figures", "runs.csv", "report.html", "report.md"
            if taken := [name for name in ours if (self.folder / name).exists()]:
                raise ValueError(f"{self.folder} holds {taken[0]} but no study.json. {advice}")
            return
        stored = self._stored(manifest)
        added = {name for name, cell in cells.items() if cell.label in _ADDED_SINCE}
        if not set(cells) - added <= set(stored) <= set(cells):
            wanted = _summary([cell.settings() for cell in cells.values()])
            changed = files.differences(_summary(list(stored.values())), wanted) or "the grid"
            raise ValueError(
                f"{self.folder} holds a study with different settings: {changed[:400]}. "
                f"{advice}, or repeat the first command"
            )

    def _load(self, name: str, cell: Cell) -> Outcome | None:
        """A finished cell; None if it is yet to be run, or was run by other code."""
        path = self._path(name)
        if not path.exists():
            return None
        header, arrays = files.load(path, "cell")
        if files.differences(header["settings"], cell.settings()):
            raise files.damaged(path, "cell of this study")
        if contents.is_edited(header.get("code", {}), self._code[name]):
            (aside := self.folder / "outdated").mkdir(exist_ok=True)
            path.replace(aside / f"{name}_{uuid.uuid4().hex[:8]}.npz")
            return None
        if "code" not in header and cell.code():  # so that the next edit is noticed
            with files.or_warning(f"a cell of the study in {self.folder}"):
                files.save(path, "cell", header | {"code": self._code[name]}, arrays)
        runs, curves, parameters = (
            {k.removeprefix(f"{group}."): v for k, v in arrays.items() if k.startswith(f"{group}.")}
            for group in _GROUPS
        )
        return Outcome(runs, curves, parameters, header["seconds"], header.get("revision", 1))

    def save(self, name: str, cell: Cell, outcome: Outcome) -> None:
        """Store a cell, atomically."""
        header = {"settings": cell.settings(), "versions": versions(), "seconds": outcome.seconds}
        header["revision"] = outcome.revision
        header["code"] = contents.steady(self._code[name], cell.code())
        arrays = {f"{g}.{k}": v for g in _GROUPS for k, v in getattr(outcome, g).items()}
        files.save(self._path(name), "cell", header, arrays)

"""From experiments to a finished study."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.core import files
from jaxde.core.types import Workers
from jaxde.study import report, statistics
from jaxde.study.cells import Cell
from jaxde.study.document import Figure, Section, Table
from jaxde.study.schedule import from_first_process, run_cells
from jaxde.study.statistics import Grid
from jaxde.study.store import Store, cell_name


class Experiment(NamedTuple):
    """A grid of cells, and what to make of their outcomes."""

    name: str
    text: str
    cells: list[Cell]
    tables: Callable[[Grid], list[Table]]
    figures: Callable[[Grid], list[Figure]]


class Study:
    """What ``compare`` and ``reproduce`` return. Printed, it shows its tables.

    Attributes:
        runs: one dict for each run, with the columns of ``runs.csv``.
        summary: one dict for each cell, with its best, median, mean, and so on.

    >>> study = jaxde.study.compare(["de"], ["sphere"], dim=2, runs=3, max_evals=500)
    >>> len(study.runs), study.summary[0]["algorithm"]
    (3, 'de')
    """

    def __init__(self) -> None:
        self.runs: list[dict[str, Any]] = []
        self.summary: list[dict[str, Any]] = []
        self._sections: list[Section] = []

    def errors(self, algorithm: str, problem: str, dim: int | None = None) -> np.ndarray:
        """The final errors of one cell."""
        found = {
            (run["experiment"], run["run"]): run["error"]
            for run in self.runs
            if (run["algorithm"], run["problem"]) == (algorithm, problem)
            and dim in (None, run["dim"])
        }
        if not found:
            raise ValueError(f"the study has no cell of {algorithm!r} on {problem!r}")
        first = next(iter(found))[0]
        return np.array([error for (experiment, _), error in found.items() if experiment == first])

    def __str__(self) -> str:
        return "\n\n".join(
            "\n\n".join([f"== {s.name} ==\n{s.text}", *(table.as_text() for table in s.tables)])
            for s in self._sections
        )


def _remarks(cells: list[Cell], grid: Grid) -> list[str]:
    """What a reader must know to judge the figures."""
    found = [f"{c.problem.name} is {c.problem.note}." for c in cells if c.problem.note]
    sloped: dict[str, list[str]] = {}
    for cell in cells:
        if grid[cell.problem.name][cell.label].revision != cell.revision:
            place = f"{cell.label} on {cell.problem.name}"
            found.append(f"{place} was run by an earlier version of that method.")
        if cell.uses_gradients:
            sloped.setdefault(cell.label, []).append(cell.problem.name)
    for label, names in sloped.items():
        where = "" if len(names) == len(grid) else f" on {', '.join(names)}"
        found.append(f"{label} used gradients{where}, each counted as one more evaluation.")
    if len(sloped) < len(statistics.labels(grid)):
        found.append(f"No {'other ' * bool(sloped)}algorithm used gradients.")
    return list(dict.fromkeys(found))


def conduct(
    title: str, experiments: list[Experiment], out: Any, executor: Workers, progress: bool
) -> Study:
    """Run what is not yet stored in ``out``, and write the report there."""
    names = {cell: cell_name(cell) for experiment in experiments for cell in experiment.cells}
    cells = {name: cell for cell, name in names.items()}
    owner, study = out is not None and jax.process_index() == 0, Study()
    store = Store(files.resolved(out)) if owner else None
    with contextlib.ExitStack() as exits:
        stored = from_first_process(
            lambda: exits.enter_context(store.claimed(cells)) if store else {}
        )
        outcomes = run_cells(cells, stored, store, executor, progress)
        for experiment in experiments:
            grid: Grid = {}
            for cell in experiment.cells:
                outcome = grid.setdefault(cell.problem.name, {})[cell.label] = outcomes[names[cell]]
                place: dict[str, Any] = {
                    "experiment": experiment.name,
                    "problem": cell.problem.name,
                }
                place |= {"dim": cell.dim, "algorithm": cell.label, "seed": cell.seed}
                study.summary.append(place | statistics.summary(outcome))
                columns = {k: v.tolist() for k, v in outcome.runs.items() if k != "x"}
                study.runs += [
                    place | {"run": run} | {name: values[run] for name, values in columns.items()}
                    for run in range(cell.runs)
                ]
            figures = experiment.figures(grid) if store else []
            text = " ".join([experiment.text, *_remarks(experiment.cells, grid)])
            study._sections.append(Section(experiment.name, text, experiment.tables(grid), figures))
        if store:
            with files.or_warning(f"the report in {store.folder}"):
                report.write(store.folder, title, study._sections, study.runs)
    return study

"""A paper's experiment, described once and then planned in full, in part or quickly."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxde import problems
from jaxde.core.protocol import Algorithm
from jaxde.study import plots, statistics, verdicts
from jaxde.study.cells import Cell, Outcome
from jaxde.study.document import Figure, Table
from jaxde.study.papers import reported
from jaxde.study.statistics import Grid
from jaxde.study.study import Experiment

QUICK_RUNS = 4
_HEADINGS = {"success_percent": "success %", "mean_generations": "generations"}


@dataclasses.dataclass(frozen=True)
class Protocol:
    """One grid of a paper, with the tables that it yields."""

    paper: str
    numbers: tuple[int, ...]  # of the paper's tables; the first holds the reported values
    text: str
    algorithms: dict[str, Algorithm]
    functions: list[str]
    quick: list[str]  # the functions that a quick run keeps
    dim: int
    runs: int
    max_evals: int | None = None
    max_generations: int | None = None
    adjust: Callable[[Cell], Cell] = lambda cell: cell  # for what differs between functions
    columns: tuple[str, ...] = ("mean", "std")
    stands_for: dict[str, str] = dataclasses.field(default_factory=dict)  # label: paper's column
    centre: str = "median"
    plotted: Sequence[str] | None = None  # the functions whose parameters are plotted
    more_tables: Callable[[Grid], list[Table]] = lambda grid: []

    def plan(self, quick: bool, functions: Any, runs: int | None, seed: int) -> Experiment:
        """The cells to run, and how to report them."""
        names = [f for f in self.functions if f in (functions or (self.quick if quick else [f]))]
        runs = runs or (QUICK_RUNS if quick else self.runs)
        chosen = [problems.get(name, problems.fixed_dim(name) or self.dim) for name in names]
        cells = [
            self.adjust(
                Cell(label, algorithm, problem, runs, seed, self.max_evals, self.max_generations)
            )
            for problem in chosen
            for label, algorithm in self.algorithms.items()
        ]
        text = f"{self.text} {runs} runs, seed {seed}."
        if quick or names != self.functions or runs < self.runs:
            text += (
                f" This is not the full protocol, which has {len(self.functions)} functions and "
                f"{self.runs} runs."
            )
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            text += " This is float32, in which rounding hides the small errors of float64."
        if not self.numbers:
            return Experiment(self.paper, text, cells, self.more_tables, self._figures)
        text += f" Reported values: {reported.SOURCES[self.paper]}."
        return Experiment(
            f"{self.paper} Table {self.numbers[0]}", text, cells, self._tables, self._figures
        )

    def _printed(self, function: str, label: str) -> dict[str, float]:
        table = reported.reported(self.paper, self.numbers[0])
        return table.get((function, self.stands_for.get(label, label)), {})

    def _judged(self, function: str, label: str, outcome: Outcome | None) -> list[Any]:
        """A cell's figures beside the paper's, and the verdicts."""
        theirs, ours = (
            self._printed(function, label),
            statistics.summary(outcome) if outcome else {},
        )
        row: list[Any] = [side.get(name) for name in self.columns for side in (ours, theirs)]
        runs = len(outcome.scores) if outcome else 0
        if "success_percent" in self.columns:
            rates: Any = ours.get("success_percent"), theirs.get("success_percent")
            known = rates[0] is not None and rates[1] is not None
            row += (
                verdicts.judged_rates(rates[0], runs, rates[1], self.runs) if known else [None] * 2
            )
        if not ours or "mean" not in theirs:
            return [*row, None, "not reported" if ours else "reported only"]
        if reported.impossible(function, self.dim, theirs["mean"], self.runs):
            return [*row, None, "impossible"]
        mine = verdicts.Sample(ours["mean"], ours["std"], runs)
        return [
            *row,
            *verdicts.judged(mine, verdicts.Sample(theirs["mean"], theirs.get("std"), self.runs)),
        ]

    def _claims(self, grid: Grid) -> Table:
        rows = []
        for rival in self.algorithms:
            pair = self.paper, rival
            known = [f for f in grid if all("mean" in self._printed(f, label) for label in pair)]
            if known and self.stands_for.get(rival, rival) != self.paper:
                printed: Any = [[self._printed(f, label)["mean"] for label in pair] for f in known]
                scores: Any = [[grid[f][label].scores for label in pair] for f in known]
                rows.append([f"{self.paper} against {rival}", *verdicts.claim(printed, scores)])
        return Table(
            "Who beats whom", ["claim", "reported", "ours", "verdict"], rows, verdicts.CLAIMS
        )

    def _tables(self, grid: Grid) -> list[Table]:
        printed = reported.reported(self.paper, self.numbers[0])
        run = {self.stands_for.get(label, label) for label in self.algorithms}
        rows = []
        for function, outcomes in grid.items():
            others = [label for name, label in printed if name == function and label not in run]
            rows += [
                [function, k, *self._judged(function, k, outcomes.get(k))]
                for k in [*outcomes, *others]
            ]
        header = [h for name in self.columns for h in (_HEADINGS.get(name, name), "reported")]
        tally = "; ".join(f"{n} {word}" for word, n in Counter(r[-1] for r in rows).most_common())
        note = f"Of {len(rows)} means: {tally}. {verdicts.RULE}"
        if "success_percent" in self.columns:
            header, note = [*header, "success p", "success verdict"], f"{note} {verdicts.RATES}"
        table = Table(
            "Ours and reported", ["function", "algorithm", *header, "z", "verdict"], rows, note
        )
        claims = self._claims(grid)
        return [table, *[claims] * bool(claims.rows), *self.more_tables(grid)]

    def _figures(self, grid: Grid) -> list[Figure]:
        some = {name: row for name, row in grid.items() if name in (self.plotted or grid)}
        return [
            plots.convergence(grid, self.centre),
            *plots.all_parameters(some or grid, [self.paper]),
        ]


def altered(cell: Cell, reach: float | None = None, **changes: Any) -> Cell:
    """The cell with its problem changed; ``reach`` is the half-width of another box."""
    if reach is not None:
        changes["bounds"] = [(-reach, reach)] * cell.dim
    return dataclasses.replace(cell, problem=dataclasses.replace(cell.problem, **changes))

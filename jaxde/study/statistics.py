"""Summaries and tests over a grid of problems and algorithms."""

from typing import Any

import numpy as np
from scipy import stats

from jaxde.study.cells import Outcome
from jaxde.study.document import Table

LEVEL = 0.05

Grid = dict[str, dict[str, Outcome]]  # by problem, then by algorithm


def summary(outcome: Outcome) -> dict[str, float]:
    """The usual figures of a cell. A run that never succeeds counts with all its generations."""
    scores, reached = outcome.scores, outcome.runs["reached_nit"]
    with np.errstate(invalid="ignore", over="ignore"):
        scale = np.abs(scores).max() or 1.0  # the squares of errors like 1e-200 would underflow
        return {
            "best": scores.min(),
            "median": float(np.median(scores)),
            "mean": scores.mean(),
            "std": (scores / scale).std(ddof=1) * scale if len(scores) > 1 else 0.0,
            "success_percent": 100 * np.mean(reached >= 0),
            "mean_generations": np.where(reached >= 0, reached, outcome.runs["nit"]).mean(),
        }


def rank_sum(a: np.ndarray, b: np.ndarray) -> tuple[float, bool]:
    """The two-sided p-value of Wilcoxon's rank-sum test, and whether ``a`` tends to be lower."""
    if np.all(np.concatenate([a, b]) == a[0]):
        return 1.0, False
    test = stats.mannwhitneyu(a, b)
    return float(test.pvalue), bool(test.statistic < len(a) * len(b) / 2)


def holm(p: Any) -> np.ndarray:
    """Holm's step-down correction of a family of p-values."""
    order = np.argsort(p)
    stepped = np.maximum.accumulate(np.asarray(p)[order] * np.arange(len(p), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def labels(grid: Grid) -> list[str]:
    """The algorithms, in their order."""
    return list(next(iter(grid.values())))


def summary_table(grid: Grid) -> Table:
    """One row for each cell."""
    header = ["runs", "best", "median", "mean", "std", "success %", "generations"]
    rows = [
        [problem, label, len(outcome.scores), *summary(outcome).values()]
        for problem, row in grid.items()
        for label, outcome in row.items()
    ]
    note = (
        "Final errors. Success is reaching the problem's accuracy. Generations is the mean number "
        "until then, where a run that fails counts with all of its own."
    )
    return Table("Summary", ["problem", "algorithm", *header], rows, note)


def tests_table(grid: Grid, title: str = "Rank-sum tests") -> Table:
    """Each algorithm against the one with the lowest mean, problem by problem."""
    rows: list[list[Any]] = []
    for problem, row in grid.items():
        best = min(row, key=lambda label, row=row: row[label].scores.mean())  # type: ignore[misc]
        raw = {k: rank_sum(row[best].scores, v.scores)[0] for k, v in row.items() if k != best}
        for (label, p), corrected in zip(raw.items(), holm(list(raw.values())), strict=True):
            rows.append([problem, best, label, p, corrected, "yes" if corrected < LEVEL else "no"])
    header = ["problem", "best", "against", "p", "Holm p", "differs"]
    note = f"Two-sided Wilcoxon tests at {LEVEL:.0%}. Holm's correction is within each problem."
    return Table(title, header, rows, note)


def duels_table(grid: Grid) -> Table:
    """Wins, ties and losses of every pair."""

    def record(a: str, b: str) -> str:
        tests = [rank_sum(row[a].scores, row[b].scores) for row in grid.values()]
        wins, losses = (
            sum(p < LEVEL and lower == side for p, lower in tests) for side in (True, False)
        )
        return f"{wins}/{len(tests) - wins - losses}/{losses}"

    names = labels(grid)
    rows = [[a, *(None if a == b else record(a, b) for b in names)] for a in names]
    note = f"The row against the column, over the problems, by the rank-sum test at {LEVEL:.0%}."
    return Table("Wins, ties and losses", ["algorithm", *names], rows, note)


def ranks_table(means: np.ndarray, names: list[str], title: str = "Ranks") -> Table:
    """Rank sums by mean error, with ties shared, and Friedman's test."""
    ranks = stats.rankdata(means, axis=1)
    note = "Friedman's test needs three algorithms and two problems, not all tied."
    if len(names) >= 3 and len(means) >= 2 and np.ptp(ranks) > 0:
        test = stats.friedmanchisquare(*ranks.T)
        note = f"Friedman's test: statistic {test.statistic:.4g}, p = {test.pvalue:.3g}."
    rows = [[name, r.sum(), r.mean()] for name, r in zip(names, ranks.T, strict=True)]
    return Table(title, ["algorithm", "rank sum", "mean rank"], rows, note)


def mean_errors(grid: Grid) -> np.ndarray:
    """Problems by algorithms."""
    return np.array([[outcome.scores.mean() for outcome in row.values()] for row in grid.values()])

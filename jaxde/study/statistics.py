"""Summaries and tests over a grid of problems and algorithms."""

from typing import Any

import numpy as np
from scipy import stats

from jaxde.study.cells import Outcome
from jaxde.study.document import Table

LEVEL = 0.05
_MOST_COUNTED = 120  # runs of both sides, for an exact test

Grid = dict[str, dict[str, Outcome]]  # by problem, then by algorithm


def summary(outcome: Outcome) -> dict[str, float]:
    """The usual figures of a cell. A run that never succeeds counts with all that it spent."""
    scores, reached = outcome.scores, outcome.runs["reached_nit"]
    spent = np.where(reached >= 0, outcome.runs["reached_nfev"], outcome.runs["nfev"]).astype(float)
    successes = np.sum(reached >= 0)
    with np.errstate(invalid="ignore", over="ignore"):
        scale = np.abs(scores).max() or 1.0  # the squares of errors like 1e-200 would underflow
        return {
            "best": scores.min(),
            "median": float(np.median(scores)),
            "mean": scores.mean(),
            "std": (scores / scale).std(ddof=1) * scale if len(scores) > 1 else 0.0,
            "success_percent": 100 * np.mean(reached >= 0),
            "mean_generations": np.where(reached >= 0, reached, outcome.runs["nit"]).mean(),
            "mean_evaluations": spent.mean(),
            "evaluations_per_success": spent.sum() / successes if successes else np.inf,
        }


def _exact_p(a: np.ndarray, b: np.ndarray) -> float:
    """From every way to deal out the tied ranks. SciPy's exact test ignores ties."""
    ranks = np.rint(2 * stats.rankdata(np.concatenate([a, b]))).astype(int)
    ways = np.zeros((len(a) + 1, ranks.sum() + 1))  # to pick so many ranks, with this sum
    ways[0, 0] = 1
    for rank in ranks:
        ways[1:, rank:] += ways[:-1, :-rank].copy()
    own, sums = ranks[: len(a)].sum(), ways[-1]
    return min(1.0, 2 * float(min(sums[: own + 1].sum(), sums[own:].sum()) / sums.sum()))


def rank_sum(a: np.ndarray, b: np.ndarray, exact: bool = False) -> tuple[float, bool]:
    """The two-sided p-value of Wilcoxon's rank-sum test, and whether ``a`` tends to be lower.

    With ties the normal approximation finds too much; ``exact`` then does without it.
    """
    if (distinct := len(np.unique(np.concatenate([a, b])))) == 1:
        return 1.0, False
    test = stats.mannwhitneyu(a, b)
    counted = exact and distinct < len(a) + len(b) <= _MOST_COUNTED
    p = _exact_p(a, b) if counted else float(test.pvalue)
    return p, bool(test.statistic < len(a) * len(b) / 2)


def holm(p: Any) -> np.ndarray:
    """Holm's step-down correction of a family of p-values."""
    order = np.argsort(p)
    stepped = np.maximum.accumulate(np.asarray(p)[order] * np.arange(len(p), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def labels(grid: Grid) -> list[str]:
    """The algorithms, in their order."""
    return list(next(iter(grid.values())))


def summary_table(grid: Grid, accuracies: dict[str, float]) -> Table:
    """One row for each cell."""
    errors, rows = ["best", "median", "mean", "std"], []
    for problem, row in grid.items():
        for label, outcome in row.items():
            found = summary(outcome)
            cost = found["evaluations_per_success"]
            successes = accuracies[problem], found["success_percent"]
            speed = round(cost) if cost < np.inf else None
            rows.append([problem, label, *map(found.get, errors), *successes, speed])
    note = (
        "Final errors. A run succeeds once its error is at most the accuracy. Evaluations are "
        "those of all runs until then, failed runs included, for each success."
    )
    header = ["problem", "algorithm", *errors, "accuracy", "success %", "evaluations"]
    return Table("Summary", header, rows, note)


def tests_table(grid: Grid, title: str = "Rank-sum tests", exact: bool = False) -> Table:
    """Each algorithm against the one with the lowest mean, problem by problem."""
    rows: list[list[Any]] = []
    for problem, row in grid.items():
        order = {
            k: (v.floored.mean(), exact * summary(v)["mean_evaluations"]) for k, v in row.items()
        }
        best = min(order, key=order.__getitem__)
        others = {label: outcome.floored for label, outcome in row.items() if label != best}
        raw = {label: rank_sum(row[best].floored, b, exact)[0] for label, b in others.items()}
        for (label, p), corrected in zip(raw.items(), holm(list(raw.values())), strict=True):
            rows.append([problem, best, label, p, corrected, "yes" if corrected < LEVEL else "no"])
    header = ["problem", "best", "against", "p", "Holm p", "differs"]
    note = f"Two-sided Wilcoxon tests at {LEVEL:.0%}. Holm's correction is within each problem."
    return Table(title, header, rows, note)


def duels_table(grid: Grid) -> Table:
    """Wins, ties and losses of every pair."""

    def record(a: str, b: str) -> str:
        tests = [rank_sum(row[a].floored, row[b].floored, exact=True) for row in grid.values()]
        wins, losses = (
            sum(p < LEVEL and lower == side for p, lower in tests) for side in (True, False)
        )
        return f"{wins}/{len(tests) - wins - losses}/{losses}"

    names = labels(grid)
    rows = [[a, *(None if a == b else record(a, b) for b in names)] for a in names]
    note = f"The row against the column, over the problems, by the rank-sum test at {LEVEL:.0%}."
    return Table("Wins, ties and losses", ["algorithm", *names], rows, note)


def control_table(grid: Grid, control: str) -> Table:
    """The wide table of the papers: each rival beside the control, with the sign of a test."""
    rivals, rows = [label for label in labels(grid) if label != control], []

    def sign(row: dict[str, Outcome], rival: str) -> str:
        p, is_lower = rank_sum(row[rival].floored, row[control].floored, exact=True)
        return "=" if p >= LEVEL else "+" if is_lower else "−"

    signs = {rival: [sign(row, rival) for row in grid.values()] for rival in rivals}
    for index, (problem, row) in enumerate(grid.items()):
        cells = {label: "{mean:.2e} ({std:.2e})".format(**summary(a)) for label, a in row.items()}
        rows.append([problem, cells[control], *(f"{cells[a]} {signs[a][index]}" for a in rivals)])
    totals = ["/".join(str(signs[rival].count(mark)) for mark in "+=−") for rival in rivals]
    note = (
        f"The mean error, with its standard deviation. A rival is better than {control} (+), worse "
        f"(−) or neither (=), by the two-sided rank-sum test at {LEVEL:.0%}."
    )
    rows.append(["+/=/−", "", *totals])
    return Table("Against the control", ["problem", control, *rivals], rows, note)


def mean_errors(grid: Grid) -> np.ndarray:
    """Problems by algorithms."""
    return np.array([[outcome.floored.mean() for outcome in row.values()] for row in grid.values()])

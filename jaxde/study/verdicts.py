"""Judging our results by published ones."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxde.study.statistics import LEVEL, rank_sum

CHANCE, DIGITS = "same within chance", "same to three digits"
MAGNITUDE, DIFFERS = "same order of magnitude", "differs"
WIDE = f"{CHANCE}, yet over 10 times apart"  # a few runs dominate a mean, and the test is weak
RULE = (
    "z is our mean minus the reported one, in standard errors of that difference. The two are the "
    "same within chance if Welch's test at 5% cannot tell them apart. If it can, or the paper "
    "gives no standard deviation, they are of the same order of magnitude within a factor of 10, "
    "and differ beyond. No floor is applied. A printed mean that the function cannot give is "
    "marked impossible."
)
RATES = "Success rates are compared as proportions, by Fisher's exact test at 5%."
CLAIMS = (
    "Wins, ties and losses of the paper's method over the functions: in the paper by the printed "
    "means, and here by the rank-sum test at 5%. A claim reproduces if the same side has more wins."
)


class Sample(NamedTuple):
    """The final errors of some runs."""

    mean: float
    std: float | None
    runs: int


def judged(ours: Sample, theirs: Sample) -> tuple[float | None, str]:
    """The difference in standard errors, where there are any, and the verdict by ``RULE``."""
    z, near = None, theirs.mean / 10 <= ours.mean <= 10 * theirs.mean
    if ours.std is not None and theirs.std is not None and min(ours.runs, theirs.runs) > 1:
        unit = max(ours.std, theirs.std)  # the squares of errors like 1e-200 would underflow
        if 0 < unit < math.inf:
            sides = (
                ours.mean / unit,
                ours.std / unit,
                ours.runs,
                theirs.mean / unit,
                theirs.std / unit,
            )
            z, p = stats.ttest_ind_from_stats(*sides, theirs.runs, equal_var=False)
            if p >= LEVEL:
                return float(z), CHANCE if near else WIDE
    if f"{ours.mean:.2e}" == f"{theirs.mean:.2e}":
        return z, CHANCE if ours.mean == theirs.mean else DIGITS
    if near:
        return z, MAGNITUDE
    return z, f"{DIFFERS}: ours is {'lower' if ours.mean < theirs.mean else 'higher'}"


def judged_rates(ours: float, runs: int, theirs: float, their_runs: int) -> tuple[float, str]:
    """For two success rates in percent: the p-value, and the verdict."""
    hits = round(ours * runs / 100), round(theirs * their_runs / 100)
    p = stats.fisher_exact([hits, (runs - hits[0], their_runs - hits[1])]).pvalue
    return float(p), CHANCE if p >= LEVEL else DIFFERS


def claim(printed: list[tuple[float, float]], scores: list[tuple[Any, Any]]) -> list[str]:
    """A method against a rival: the paper's record, ours, and whether they tell the same."""
    tests = [rank_sum(*pair) for pair in scores]
    theirs = np.array([np.sign(b - a) for a, b in printed])
    ours = np.array([(p < LEVEL) * (1 if lower else -1) for p, lower in tests])
    records = ["/".join(str(np.sum(side == k)) for k in (1, 0, -1)) for side in (theirs, ours)]
    said, found = np.sign(theirs.sum()), np.sign(ours.sum())
    verdict = "reproduces" if said == found else "is reversed" if said == -found else "is not shown"
    return [*records, verdict]

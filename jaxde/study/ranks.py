"""Tests on the algorithms' ranks over all problems, after Demšar (JMLR 7, 2006)."""

import itertools
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import stats

from jaxde.study.document import Table
from jaxde.study.statistics import LEVEL, holm


class Ranks(NamedTuple):
    """Each algorithm's rank on each problem, by mean error. Ties are shared."""

    names: list[str]
    ranks: np.ndarray  # problems by algorithms

    @classmethod
    def of(cls, means: np.ndarray, names: list[str]) -> Self:
        """From the mean errors, with a row for each problem."""
        return cls(names, stats.rankdata(means, axis=1))

    @property
    def means(self) -> np.ndarray:
        """The mean rank of each algorithm."""
        return self.ranks.mean(axis=0)

    @property
    def friedman(self) -> Any:
        """Friedman's test; None without three algorithms and two problems, not all tied."""
        applies = len(self.names) >= 3 and len(self.ranks) >= 2 and np.ptp(self.ranks) > 0
        return stats.friedmanchisquare(*self.ranks.T) if applies else None

    @property
    def _spread(self) -> float:
        """The standard deviation of a difference of mean ranks, if all algorithms are alike."""
        problems, count = self.ranks.shape
        return float(np.sqrt(count * (count + 1) / (6 * problems)))

    @property
    def critical_difference(self) -> float:
        """The least difference of mean ranks that Nemenyi's test finds."""
        width = stats.studentized_range.isf(LEVEL, len(self.names), np.inf)
        return float(width * self._spread / np.sqrt(2))

    def table(self, title: str = "Ranks") -> Table:
        """Rank sums, and Friedman's test."""
        note = "Friedman's test needs three algorithms and two problems, not all tied."
        if (test := self.friedman) is not None:
            note = f"Friedman's test: statistic {test.statistic:.4g}, p = {test.pvalue:.3g}."
        rows = [[a, r.sum(), r.mean()] for a, r in zip(self.names, self.ranks.T, strict=True)]
        return Table(title, ["algorithm", "rank sum", "mean rank"], rows, note)

    def _pairs(self, title: str, method: str, pairs: Any, columns: dict[str, Any]) -> Table:
        """The last column of p-values decides, once Friedman's test has found a difference."""
        found, means = self.friedman.pvalue < LEVEL, self.means
        rows = [
            [self.names[a], self.names[b], means[a] - means[b], *p]
            + ["yes" if found and p[-1] < LEVEL else "no"]
            for (a, b), *p in zip(pairs, *columns.values(), strict=True)
        ]
        note = f"{method} at {LEVEL:.0%}, after Friedman's. A lower rank is better."
        note += "" if found else " Friedman's test finds no difference, so no pair differs."
        header = ["algorithm", "against", "difference of mean ranks", *columns, "differs"]
        return Table(title, header, rows, note)

    def nemenyi(self) -> Table:
        """Every pair."""
        pairs = list(itertools.combinations(range(len(self.names)), 2))
        gaps = np.array([abs(self.means[a] - self.means[b]) for a, b in pairs]) / self._spread
        p = stats.studentized_range.sf(np.sqrt(2) * gaps, len(self.names), np.inf)
        method = f"Nemenyi's test, whose critical difference is {self.critical_difference:.3g},"
        return self._pairs("Post-hoc tests", method, pairs, {"p": p})

    def against(self, control: str) -> Table:
        """Each rival against one algorithm."""
        own = self.names.index(control)
        pairs = [(rival, own) for rival in range(len(self.names)) if rival != own]
        p = 2 * stats.norm.sf([abs(self.means[a] - self.means[b]) / self._spread for a, b in pairs])
        title, method = "Post-hoc tests against the control", "Holm's procedure"
        return self._pairs(title, method, pairs, {"p": p, "Holm p": holm(p)})

    def groups(self) -> list[tuple[float, float]]:
        """The first and last mean rank of each largest group in which no two algorithms differ."""
        means = np.sort(self.means)
        reach = self.critical_difference if self.friedman.pvalue < LEVEL else np.inf
        lasts = np.searchsorted(means, means + reach) - 1
        return [
            (means[first], means[last])
            for first, last in enumerate(lasts)
            if last > first and (not first or last > lasts[first - 1])
        ]

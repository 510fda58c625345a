"""Does an algorithm do better merely because the optimum lies at the origin?"""

import numpy as np

from jaxde import algorithms, problems
from jaxde.study import statistics
from jaxde.study.document import Table
from jaxde.study.papers.protocol import Protocol
from jaxde.study.papers.reported import SOLVED
from jaxde.study.statistics import Grid

_FACTOR, _LEVEL = 100, 0.05


def _bias(grid: Grid) -> list[Table]:
    rows = []
    for label in statistics.labels(grid):
        for name in (name for name in grid if f"{name}-shifted" in grid):
            centred, shifted = (
                np.maximum(grid[f][label].scores, SOLVED) for f in (name, f"{name}-shifted")
            )
            p, ratio = (
                statistics.rank_sum(centred, shifted)[0],
                np.median(shifted) / np.median(centred),
            )
            biased = "biased" if p < _LEVEL and ratio > _FACTOR else "no"
            rows.append([label, name, np.median(centred), np.median(shifted), p, biased])
    note = (
        "Median errors, raised to at least 1e-8. An algorithm is biased if shifting the function "
        f"makes the median over {_FACTOR} times worse, and a rank-sum test agrees at {_LEVEL:.0%}."
    )
    header = ["algorithm", "function", "centred", "shifted", "p", "bias"]
    if not rows:
        return [statistics.summary_table(grid, {f: problems.get(f).accuracy for f in grid})]
    return [Table("Origin bias", header, rows, note)]


PROTOCOLS = [
    Protocol(
        paper="origin-bias",
        numbers=(),
        text="Every algorithm with its defaults; D = 10, 10,000 evaluations.",
        algorithms={name: algorithms.get(name) for name in algorithms.names()},
        functions=["sphere", "sphere-shifted", "rastrigin", "rastrigin-shifted"],
        quick=["sphere", "sphere-shifted"],
        dim=10,
        runs=20,
        max_evals=10_000,
        more_tables=_bias,
    )
]

"""The comp3jDE talk: CEC2005 F1 to F25."""

import numpy as np

from jaxde import algorithms
from jaxde.study.document import Table
from jaxde.study.papers.protocol import Protocol
from jaxde.study.papers.reported import SOLVED, reported
from jaxde.study.ranks import Ranks
from jaxde.study.statistics import Grid

_THREE = ["b6e6rl", "jde", "comp3jde"]
_RANK_SUMS = [47, 42, 61]


def _ranks(grid: Grid) -> list[Table]:
    def sums(means: list[list[float]]) -> list[float]:
        rounded = [[float(f"{max(mean, SOLVED):.2e}") for mean in row] for row in means]
        return [row[1] for row in Ranks.of(np.array(rounded), _THREE).table().rows]

    ours, hundred = (
        sums(
            [
                [row[label].scores.mean() for label in ("b6e6rl", jde, "comp3jde")]
                for row in grid.values()
            ]
        )
        for jde in ("jde", "jde-100")
    )
    theirs = sums([[reported("comp3jde", 1)[f, label]["mean"] for label in _THREE] for f in grid])
    header = [
        "algorithm",
        "ours",
        "ours with jde-100",
        "from the reported means",
        "reported, F1-F25",
    ]
    rows = [list(row) for row in zip(_THREE, ours, hundred, theirs, _RANK_SUMS, strict=True)]
    note = "Ranks by mean, to three digits and raised to at least 1e-8, with ties shared."
    return [Table("Rank sums", header, rows, note)]


PROTOCOLS = [
    Protocol(
        paper="comp3jde",
        numbers=(1,),
        text="D = 30, 60 members, 300,000 evaluations. The talk's jDE column may come from 100 "
        "members, so jde-100 is judged against it too.",
        algorithms={
            "b6e6rl": algorithms.get("b6e6rl"),
            "jde": algorithms.get("jde", population=60, F_max=0.9, repair="reflect"),
            "jde-100": algorithms.get("jde", population=100, F_max=0.9, repair="reflect"),
            "comp3jde": algorithms.get("comp3jde"),
        },
        functions=[f"cec2005-f{number}" for number in range(1, 26)],
        quick=["cec2005-f2", "cec2005-f6", "cec2005-f10"],
        dim=30,
        runs=25,
        max_evals=300_000,
        stands_for={"jde-100": "jde"},
        plotted=["cec2005-f2", "cec2005-f6", "cec2005-f9", "cec2005-f10"],
        more_tables=_ranks,
    )
]

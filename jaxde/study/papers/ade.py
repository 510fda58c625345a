"""The ADE paper: five classic functions, at settings that it does not give."""

from jaxde import algorithms
from jaxde.study.document import Table
from jaxde.study.papers.protocol import Protocol
from jaxde.study.statistics import Grid, labels

_MEMBERS = 50


def _times(grid: Grid) -> list[Table]:
    rows = [
        [name, *(1000 * outcome.seconds / len(outcome.scores) for outcome in row.values())]
        for name, row in grid.items()
    ]
    return [
        Table(
            "Run time", ["function", *labels(grid)], rows, "Milliseconds a run, compilation apart."
        )
    ]


PROTOCOLS = [
    Protocol(
        paper="ade",
        numbers=(2,),
        text="The paper gives no sizes. D = 10 (2 for schaffer-f6), 50 members and 150 generations "
        "on the usual boxes bring the DE column (F = 0.6, CR = 0.5) nearest to the paper's.",
        algorithms={
            "de": algorithms.get("de", population=_MEMBERS, F=0.6, CR=0.5),
            "ade": algorithms.get("ade", population=_MEMBERS),
            "ade-smooth": algorithms.get("ade", population=_MEMBERS, schedule="smooth"),
        },
        functions=["sphere", "rastrigin", "griewank-shifted", "ackley", "schaffer-f6"],
        quick=["sphere", "rastrigin", "schaffer-f6"],
        dim=10,
        runs=10,
        max_generations=150,
        columns=("mean",),
        stands_for={"ade-smooth": "ade"},
        centre="mean",
        plotted=["sphere"],
        more_tables=_times,
    )
]

"""The ADDSDE paper: five classic functions."""

import dataclasses

from jaxde import algorithms
from jaxde.study.papers.protocol import Protocol, altered

_TABLE_2 = Protocol(
    paper="addsde",
    numbers=(2,),
    text="D = 30, 50 members, 1,000 generations (our choice, as are DE's F = 0.5 and CR = 0.9). "
    'The paper\'s "SADE" names no one algorithm: sade and jde run beside it, and claim no match. '
    "capso-approx only approximates its CAPSO.",
    algorithms={
        name: algorithms.get(name, population=50)
        for name in ("de", "sade", "jde", "capso-approx", "addsde")
    },
    functions=["sphere", "rosenbrock", "rastrigin", "griewank", "ackley"],
    quick=["sphere", "rosenbrock"],
    dim=30,
    runs=20,
    max_generations=1000,
    adjust=lambda cell: altered(cell, reach=10) if cell.problem.name == "rosenbrock" else cell,
    columns=("best", "mean", "std"),
    stands_for={"capso-approx": "capso"},
)

PROTOCOLS = [
    _TABLE_2,
    dataclasses.replace(
        _TABLE_2,
        numbers=(3,),
        text=_TABLE_2.text.replace("D = 30", "D = 50"),
        dim=50,
        quick=["rastrigin"],
    ),
]

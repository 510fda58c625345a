"""The NMSIDE paper: eleven classic functions."""

import dataclasses

from jaxde import algorithms
from jaxde.algorithms.nmside import SWAPPED
from jaxde.study.cells import Cell
from jaxde.study.papers.protocol import Protocol, altered
from jaxde.study.papers.reported import FIGURES

_ACCURACY = {
    "sphere": 1e-50,
    "schwefel-2.22": 1e-30,
    "schwefel-1.2": 1e-10,
    "schwefel-2.21": 1e-5,
    "step": 1.0,
    "sum-squares": 1e-60,
    "rosenbrock": 1e-8,
    "quartic": 1e-100,
    "penalized-1": 1e-30,
    "penalized-2": 1e-30,
    "elliptic": 1e-50,
}


def _adjust(cell: Cell) -> Cell:
    cell = altered(cell, accuracy=_ACCURACY[cell.problem.name])
    return dataclasses.replace(cell, max_generations=100) if cell.problem.name == "step" else cell


_TABLE_2 = Protocol(
    paper="nmside",
    numbers=(2,),
    text="D = 30, 100 members, 1,500 generations (100 on step). hsde-approx only approximates "
    "HSDE, and is not its authors' algorithm.",
    algorithms={name: algorithms.get(name) for name in ("de", "hsde-approx", "nmside")},
    stands_for={"hsde-approx": "hsde"},
    functions=list(_ACCURACY),
    quick=["sphere", "schwefel-1.2", "rosenbrock"],
    dim=30,
    runs=30,
    max_generations=1500,
    adjust=_adjust,
    columns=FIGURES,
    centre="mean",
    plotted=["sphere"],
)

PROTOCOLS = [
    _TABLE_2,
    dataclasses.replace(
        _TABLE_2,
        numbers=(3,),
        algorithms={f"nmside:{name}": algorithms.get("nmside", mutation=name) for name in SWAPPED}
        | {"nmside": algorithms.get("nmside")},
        text="D = 30, 100 members, 1,500 generations (100 on step).",
        quick=["sphere"],
        columns=("mean", "std"),
    ),
]

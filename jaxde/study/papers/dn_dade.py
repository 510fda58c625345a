"""The dn-DADE paper: CEC2005 F1 to F14."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxde import algorithms
from jaxde.core.protocol import Algorithm
from jaxde.numerics.random import Stream
from jaxde.study import statistics
from jaxde.study.document import Table
from jaxde.study.papers.protocol import Protocol

_DRAWS = 1_000_000


def _hundred(*names: str) -> dict[str, Algorithm]:
    return {name: algorithms.get(name, population=100) for name in names}


def _tail_table() -> Table:
    draws = Stream(jax.random.bits(jax.random.key(0), (2,), jnp.uint32), jnp.float32).cauchy(_DRAWS)
    rows: list[list[Any]] = [
        [
            theta,
            100 * float(jnp.mean(draws > theta)),
            50 - 100 * math.atan(theta) / math.pi,
            printed,
        ]
        for theta, printed in [(1, 25), (2, 15), (3, 10), (4, 8)]
    ]
    rows = [[*row, "same as printed" if round(row[1]) == row[3] else "differs"] for row in rows]
    note = f"The chance in % that a draw of F passes the near limit, from {_DRAWS:,} draws."
    return Table("Table 6", ["theta", "ours", "formula", "reported", "verdict"], rows, note)


_TABLE_1 = Protocol(
    paper="dn-dade",
    numbers=(1, 3),
    text="D = 30, 100 members, 300,000 evaluations.",
    algorithms=_hundred("jde", "sade", "jade", "deahcspx", "dn-dade"),
    functions=[f"cec2005-f{number}" for number in range(1, 15)],
    quick=["cec2005-f6", "cec2005-f9"],
    dim=30,
    runs=50,
    max_evals=300_000,
    centre="median_run",
    plotted=["cec2005-f6", "cec2005-f9"],
    more_tables=lambda grid: [statistics.tests_table(grid, "Table 3: rank-sum tests")],
)

PROTOCOLS = [
    _TABLE_1,
    dataclasses.replace(
        _TABLE_1,
        numbers=(2, 4),
        text="D = 100, 100 members, 1,000,000 evaluations.",
        quick=["cec2005-f1"],
        dim=100,
        max_evals=1_000_000,
        more_tables=lambda grid: [statistics.tests_table(grid, "Table 4: rank-sum tests")],
    ),
    dataclasses.replace(
        _TABLE_1,
        numbers=(5, 6),
        algorithms=_hundred("dn-de", "dade", "dnc-dade", "dn-dade"),
        quick=["cec2005-f9"],
        more_tables=lambda grid: [_tail_table()],
    ),
]

"""Problems that the benchmarks and the tests share: NIST's fits, and constrained classics."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxde import Constraint
from jaxde.problems import Problem


def _rational(top: int) -> Callable[..., Any]:
    def model(b: Any, x: Any, xp: Any) -> Any:
        above = sum(b[k] * x**k for k in range(top))
        return above / (1 + sum(b[top + k] * x ** (k + 1) for k in range(len(b) - top)))

    return model


def _enso(b: Any, x: Any, xp: Any) -> Any:
    cycles = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    turn = 2 * math.pi * x
    return b[0] + sum(
        c * xp.cos(turn / period) + s * xp.sin(turn / period) for period, c, s in cycles
    )


def _gauss(b: Any, x: Any, xp: Any) -> Any:
    peaks = sum(b[k] * xp.exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + peaks


NIST_MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda b, x, xp: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x, xp: b[0] * (1 - xp.exp(-b[1] * x)),
    "ENSO": _enso,
    "Eckerle4": lambda b, x, xp: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss3": _gauss,
    "Hahn1": _rational(4),
    "Kirby2": _rational(3),
    "MGH09": lambda b, x, xp: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x, xp: b[0] * xp.exp(b[1] / (x + b[2])),
    "Rat42": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": _rational(4),
}


class Dataset(NamedTuple):
    """One of NIST's ``.dat`` files, with a box of ten times its two suggested starts."""

    x: np.ndarray
    y: np.ndarray
    box: np.ndarray
    rss: float  # this and the rest are certified
    params: np.ndarray
    stderr: np.ndarray


def dataset(folder: Path, name: str) -> Dataset:
    lines = (folder / f"{name}.dat").read_text().splitlines()
    table = [
        [float(v) for v in line.split()[2:6]]
        for line in lines[40:]
        if re.match(r"\s*b\d+ *=", line)
    ]
    certified = float(next(line for line in lines if line.startswith("Residual Sum")).split()[-1])
    y, x = np.loadtxt(lines[60:], unpack=True)
    starts, (params, stderr) = np.array(table)[:, :2], np.array(table).T[2:]
    reach = 10 * np.abs(starts).max(axis=1)
    low = np.where(np.min(starts, axis=1) > 0, np.min(starts, axis=1) / 10, -reach)
    return Dataset(x, y, np.stack([low, reach], axis=1), certified, params, stderr)


def nist(folder: Path, name: str, xp: Any = jnp) -> Problem:
    """Its sum of squares, as a problem."""
    x, y, box, certified, *_ = dataset(folder, name)

    def squares(b: Any) -> Any:
        return xp.sum((y - NIST_MODELS[name](b, x, xp)) ** 2)

    return Problem(name, squares, box, certified, accuracy=1e-6 * certified)


def constrained() -> list[Problem]:
    """Seven problems of the CEC 2006 suite; the optima allow equalities to miss by 1e-4."""

    def g01(x: Any) -> list[Any]:
        pairs = [
            2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10 for i, j in [(0, 1), (0, 2), (1, 2)]
        ]
        return pairs + [
            x[9 + i] - c for i in range(3) for c in (8 * x[i], 2 * x[3 + 2 * i] + x[4 + 2 * i])
        ]

    def h05(x: Any) -> list[Any]:
        def waves(a: Any, b: Any) -> Any:
            return 1000 * (jnp.sin(a - 0.25) + jnp.sin(b - 0.25))

        return [
            waves(-x[2], -x[3]) + 894.8 - x[0],
            waves(x[2], x[2] - x[3]) + 894.8 - x[1],
            waves(x[3], x[3] - x[2]) + 1294.8,
        ]

    def g06(x: Any) -> list[Any]:
        return [100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2, (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81]

    def g10(x: Any) -> list[Any]:
        return [
            0.0025 * (x[3] + x[5]) - 1,
            0.0025 * (x[4] + x[6] - x[3]) - 1,
            0.01 * (x[7] - x[4]) - 1,
            833.33252 * x[3] + 100 * x[0] - x[0] * x[5] - 83333.333,
            1250 * (x[4] - x[3]) + x[1] * (x[3] - x[6]),
            1250000 - 2500 * x[4] + x[2] * (x[4] - x[7]),
        ]

    def h13(x: Any) -> list[Any]:
        return [jnp.sum(x**2) - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]

    def equal(h: Any) -> Constraint:
        return Constraint(h, 0, 0, tolerance=1e-4)  # the suite's own, on which its optima rest

    table: list[Any] = [
        (
            "g01",
            lambda x: 5 * jnp.sum(x[:4] - x[:4] ** 2) - x[4:].sum(),
            [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)],
            -15.0,
            g01,
        ),
        (
            "g03",
            lambda x: -1e5 * jnp.prod(x),
            [(0, 1)] * 10,
            -1.0005001,
            equal(lambda x: jnp.sum(x**2) - 1),
        ),
        (
            "g05",
            lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3,
            [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2,
            5126.496714,
            [equal(h05), Constraint(lambda x: x[2] - x[3], -0.55, 0.55)],
        ),
        (
            "g06",
            lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
            [(13, 100), (0, 100)],
            -6961.8138756,
            g06,
        ),
        (
            "g10",
            lambda x: x[:3].sum(),
            [(100, 1e4)] + [(1e3, 1e4)] * 2 + [(10, 1e3)] * 5,
            7049.2480205,
            g10,
        ),
        (
            "g11",
            lambda x: x[0] ** 2 + (x[1] - 1) ** 2,
            [(-1, 1)] * 2,
            0.7499,
            equal(lambda x: x[1] - x[0] ** 2),
        ),
        (
            "g13",
            lambda x: jnp.exp(jnp.prod(x)),
            [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3,
            0.053941514,
            equal(h13),
        ),
    ]
    return [
        Problem(name, fun, box, optimum, constraints=rules, accuracy=1e-4 * abs(optimum))
        for name, fun, box, optimum, rules in table
    ]

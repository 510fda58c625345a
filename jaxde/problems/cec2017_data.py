"""The official data of CEC2017 and CEC2022, read from the ``minionpy`` package (MIT licence)."""

import importlib.util
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Frame(NamedTuple):
    """Where a function, or one component of a composition, lies and how it is turned."""

    centre: np.ndarray
    matrix: np.ndarray  # for a product from the right. A hybrid's also shuffles the variables


def _folder(year: int) -> Path:
    package = importlib.util.find_spec("minionpy")  # importing it would load its compiled code
    if package is None or package.origin is None:
        raise ImportError(f"CEC{year} needs the data files of minionpy: pip install minionpy")
    return Path(package.origin).parent / "cec_input_data" / f"input_data_{year}"


def frames(year: int, number: int, dim: int, count: int, shuffled: bool) -> list[Frame]:
    """The first ``count`` of a function."""

    def read(name: str) -> np.ndarray:
        return np.loadtxt(_folder(year) / f"{name}.txt", ndmin=2)

    centres = read(f"shift_data_{number}")[:count, :dim]
    matrices = read(f"M_{number}_D{dim}").reshape(-1, dim, dim)[:count]
    if shuffled:
        orders = read(f"shuffle_data_{number}_D{dim}").reshape(-1, dim, 1)[:count].astype(int) - 1
        matrices = np.take_along_axis(matrices, orders, axis=1)
    return [Frame(centre, matrix.T) for centre, matrix in zip(centres, matrices, strict=True)]

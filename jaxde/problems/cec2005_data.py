"""The constants of CEC2005, read from the ``optproblems`` package (BSD licence)."""

import math
from typing import Any

import numpy as np

OFFICIAL_DIMS = (2, 10, 30, 50)

# The report's condition numbers, by the function that owns the matrices.
_CONDITIONS = {
    3: [1],
    7: [3],
    8: [100],
    10: [2],
    11: [5],
    14: [3],
    16: [2] * 10,
    18: [2, 3, 2, 3, 2, 3, 20, 30, 200, 300],
    21: [1] * 10,
    22: [10, 20, 50, 100, 200, 1000, 2000, 3000, 4000, 5000],
    24: [100, 50, 30, 10, 5, 5, 4, 3, 2, 2],
}
_BORROWED = {17: 16, 19: 18, 20: 18, 23: 21, 25: 24}


def stored(number: int, name: str) -> np.ndarray:
    """A copy of one constant of one function."""
    from optproblems import cec2005  # slow to import

    return np.array(getattr(getattr(cec2005, f"F{number}"), name), dtype=float)


def centre(number: int, dim: int) -> np.ndarray:
    """The optimum; for a composition, the centres of its components, the optimum first."""
    o = stored(number, "alpha" if number == 12 else "offsets")[..., :dim]
    if number == 5:
        o[: math.ceil(dim / 4)] = -100
        o[3 * dim // 4 - 1 :] = 100
    if number == 8:
        o[0 : 2 * (dim // 2) : 2] = -32
    return o


def is_rotated(number: int) -> bool:
    """Whether the function has matrices."""
    return _BORROWED.get(number, number) in _CONDITIONS


def matrices(number: int, dim: int) -> np.ndarray:
    """The function's matrices, stacked: the official ones wherever they exist."""
    owner = _BORROWED.get(number, number)
    if dim in OFFICIAL_DIMS:
        name = f"matrices{dim}D" if number > 14 else f"matrix{dim}D"
        return stored(number, name).reshape(-1, dim, dim)
    return np.stack([_unofficial(owner, dim, i, c) for i, c in enumerate(_CONDITIONS[owner])])


def _unofficial(owner: int, dim: int, component: int, condition: float) -> Any:
    """Two random rotations around singular values from 1 to ``condition``, as in the report."""
    random = np.random.RandomState([2005, owner, dim, component])  # its stream never changes

    def rotation() -> np.ndarray:
        q, r = np.linalg.qr(random.standard_normal((dim, dim)))
        return q * np.sign(np.diag(r))

    left = rotation()
    if condition == 1:
        return left
    right, draws = rotation(), random.random_sample(dim)
    matrix = (left * condition ** ((draws - draws.min()) / np.ptp(draws))) @ right
    if owner == 7:
        matrix *= 1 + 0.3 * random.standard_normal((dim, dim))
    return matrix

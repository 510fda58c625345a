"""The unit cube in which these searches work, and the points that have been measured in it."""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from jaxde.core.space import Space
from jaxde.operators.magnitude import is_wide


class Cube:
    """It is the start box, without the fixed variables, and by magnitude where a range is wide.

    With ``digits``, every point survives being written with so many significant ones, for
    each variable.
    """

    def __init__(self, space: Space, discrete: Any, unordered: Any, digits: Any) -> None:
        self.space, self.digits, self.free = space, digits, np.asarray(space.width > 0)
        if not self.free.any():
            self.free = np.ones_like(self.free)
        self.discrete, self.unordered = (
            np.asarray(a, bool)[self.free] for a in (discrete, unordered)
        )
        self.dim, self.eps = int(self.free.sum()), float(np.finfo(space.dtype).eps)
        self._logs = np.asarray(is_wide(space, np) & (space.lower * space.upper > 0))[self.free]
        self._logs &= ~self.discrete
        self._sign = np.where(np.asarray(space.high)[self.free] < 0, -1.0, 1.0)
        self._origin, far = (self._warped(np.asarray(a)) for a in (space.low, space.high))
        self._side = np.where(far == self._origin, 1, far - self._origin)
        self.lower, self.upper = (self.inward(np.asarray(a)) for a in (space.lower, space.upper))
        # The distance between two whole numbers; a guess, where they go by magnitude.
        whole = np.zeros_like(self.free) if space.integers is None else np.asarray(space.integers)
        self.grid = np.where(whole[self.free], 1 / self._side, 0.05 * self.discrete)

    def _warped(self, x: np.ndarray) -> np.ndarray:
        x = x[..., self.free].astype(float)
        return np.where(self._logs, np.log(np.where(self._logs, np.abs(x), 1)), x)

    def inward(self, x: np.ndarray) -> np.ndarray:
        """From points of the space."""
        return (self._warped(x) - self._origin) / self._side

    def outward(self, u: np.ndarray) -> np.ndarray:
        """The reverse, with whole numbers rounded."""
        own, space = self._origin + u * self._side, self.space
        x = np.tile(np.asarray(space.low), (*u.shape[:-1], 1))
        x[..., self.free] = np.where(self._logs, self._sign * np.exp(own * self._logs), own)
        return space.rounded(np.clip(x, space.lower, space.upper), np)  # type: ignore[arg-type]

    def clipped(self, u: np.ndarray) -> np.ndarray:
        """Within the limits."""
        return np.clip(u, self.lower, self.upper)

    def finest(self, u: np.ndarray) -> np.ndarray:
        """The shortest step from here along each variable that is sure to change the point."""
        size = np.where(self._logs, 1, np.abs(self._origin + u * self._side))
        if self.digits is None:
            return 4 * self.eps * size / np.abs(self._side)
        # A variable that the user gave by magnitude is a logarithm here, and cannot be told apart.
        return (
            2
            * 10.0 ** (1 - self.digits[self.free])
            * np.maximum(size, np.minimum(self._side, 1))
            / np.abs(self._side)
        )


class Outcomes(NamedTuple):
    """A row for each point. A failure has an infinite value and violation."""

    u: np.ndarray  # where it was measured, which rounding may have moved
    value: Any
    violation: Any
    residuals: np.ndarray  # constraints that hold where they are at most 0

    def order(self) -> np.ndarray:
        """From best to worst."""
        return np.lexsort((self.value, self.violation))

    def rows(self, index: Any) -> "Outcomes":
        """Some of them."""
        return Outcomes(*(part[index] for part in self))

    def beats(self, other: "Outcomes") -> bool:
        """For two single points."""
        return (self.violation, self.value) < (other.violation, other.value)

    @classmethod
    def stacked(cls, each: list["Outcomes"]) -> "Outcomes":
        """From single points. Residuals that one lacks are NaN."""
        residuals = np.full((len(each), max(len(one.residuals) for one in each)), np.nan)
        for row, one in zip(residuals, each, strict=True):
            row[: len(one.residuals)] = one.residuals
        u, value, violation = (np.array([one[i] for one in each]) for i in range(3))
        return cls(u, value, violation, residuals)


Plan = Generator[np.ndarray, Outcomes, Any]

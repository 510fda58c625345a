"""By how much an equality may miss, if the user does not say: by the rounding of its terms.

The size of the terms is what the function changes by when every variable changes by its own size.
That holds in any units, and one more evaluation near each point shows it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from jaxde.variables.bounds import Domain

_SHARES = {4: 2e-6, 8: 1e-12}  # of the terms, by the bytes of a float
_NUDGE = 1e-3  # of each variable's size
# Of a variable's range. Its size counts as no less, or only exactly 0 would meet `x == 0`.
_LEAST = {4: 1e-5, 8: 1e-2}


class Gauge(NamedTuple):
    """Measures the terms of a function at points of one space."""

    share: Any
    lower: Any
    upper: Any
    least: Any  # size of each variable
    weights: Any  # of the real variables. They differ, or the terms of a difference would cancel
    whole: Any  # the same for the whole numbers, if there are any

    @classmethod
    def of(cls, domain: Domain, xp: Any, digits: int | None = None) -> Self:
        """With ``digits``, points are rounded to so many."""
        space, logs = domain.space, domain.structure.marks(lambda kind: kind.log)
        share = max(_SHARES[space.dtype.itemsize], 10.0 ** (1 - (digits or 99)))
        weights = 0.1 + 0.9 * (np.arange(1, space.dim + 1) * (math.sqrt(5) - 1) / 2 % 1)
        counted = False if space.integers is None else space.integers
        real = ~(counted | domain.structure.marks(lambda kind: kind.integral))
        whole = None if space.integers is None else weights * (counted & ~domain.unordered)
        least = xp.where(logs, 1, _LEAST[space.dtype.itemsize] * space.width)
        parts = share, space.lower, space.upper, least, weights * real, whole
        return cls(*(a if a is None else xp.asarray(a, space.dtype) for a in parts))

    def _moved(self, x: Any, steps: Any, xp: Any) -> Any:
        """Towards 0, unless that leaves the box."""
        steps = xp.where(x > 0, -steps, steps)
        inside = (x + steps >= self.lower) & (x + steps <= self.upper)
        other = (x - steps >= self.lower) & (x - steps <= self.upper)
        return xp.where(inside, x + steps, xp.where(other, x - steps, x))

    def tolerance(self, x: Any, values: Any, fun: Callable[[Any], Any], limit: Any, xp: Any) -> Any:
        """For each of the values that ``fun`` gave at the rows of ``x``."""

        def change(steps: Any) -> Any:
            found = xp.abs(fun(self._moved(x, steps, xp)) - values)
            return xp.where(xp.isfinite(found), found, 0)

        size = change(_NUDGE * self.weights * xp.maximum(xp.abs(x), self.least)) / _NUDGE
        if self.whole is not None:
            size += change(xp.ceil(self.whole * xp.abs(x) / 4))
        return self.share * xp.maximum(size, xp.abs(limit))

"""The uncertainty of the parameters, in a form that neither overflows nor hides what is unknown."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxde.fitting.refinement import Refined
from jaxde.fitting.slopes import USELESS
from jaxde.local.levenberg_marquardt import Box, product


class Errors(NamedTuple):
    """The covariance is that of ``units * (z * spreads) @ axes``, for standard normal z."""

    units: Any  # 0 for a parameter that has no error
    axes: Any
    spreads: Any  # infinite along an axis that the data cannot determine
    accuracy: Any  # the relative one of the Jacobian
    on_bound: Any
    unknown: Any  # the parameters for which this picture does not hold
    room: Any  # how far each parameter may move down, and up

    @classmethod
    def of(cls, found: Refined, scatter: Any, box: Box, logs: Any, exact: bool, xp: Any) -> Self:
        """A variable that is searched by magnitude has those of its logarithm so far."""
        inside, singular, axes, lengths = found.curvature
        inside, eps = inside > 0, float(np.finfo(found.x.dtype).eps if exact else 1e-12)
        accuracy = xp.where(inside & (found.errors < USELESS), found.errors / 3, 0).max() + eps
        sound = singular > 10 * accuracy * singular[0]
        spreads = xp.where(sound, scatter / xp.where(sound, singular, 1), np.inf)
        value, *ends = (xp.exp(xp.where(logs, a, 0)) for a in (found.x, box.lower, box.upper))
        room = xp.stack([found.x - box.lower, box.upper - found.x])
        room = xp.where(logs, xp.abs(xp.stack(ends) - value), room)
        units = xp.where(inside, box.width / lengths * value, 0)
        on_bound = ~inside & (box.width > 0)
        return cls(units, axes, spreads, accuracy, on_bound, found.too_steep > 0, room)

    @property
    def condition(self) -> Any:
        """The Jacobian's condition number, apart from the axes that are not determined."""
        return self.spreads.max(initial=0, where=self.spreads < np.inf) / self.spreads[0]

    def _factored(self, slopes: Any, xp: Any) -> tuple[Any, Any]:
        """For quantities with these slopes, one a row: their errors, and unit vectors over z."""
        slopes = xp.where(self.units > 0, slopes * self.units, 0)
        top = xp.abs(slopes).max(axis=1, keepdims=True)
        parts = product(slopes / xp.where(top > 0, top, 1), self.axes.T, xp)
        known = self.spreads < np.inf
        lost = xp.sum(xp.where(known, 0, parts**2), axis=1)
        parts = parts * xp.where(known, self.spreads, 0)
        size = xp.sqrt(xp.sum(parts**2, axis=1, keepdims=True))
        is_open = lost > xp.minimum(10 * self.accuracy**0.5, 0.01)
        return xp.where(is_open, np.inf, (top * size)[:, 0]), parts / xp.where(size > 0, size, 1)

    def along(self, slopes: Any, xp: Any) -> Any:
        """The standard errors of quantities with these slopes. Those of a NaN are NaN."""
        return self._factored(slopes, xp)[0]

    def own(self, xp: Any) -> tuple[Any, Any, Any]:
        """The parameters' errors, correlations and covariances."""
        same = xp.eye(len(self.units), dtype=self.units.dtype)
        errors, vectors = self._factored(same, xp)
        errors = xp.where((self.units > 0) & ~(self.unknown & (errors < np.inf)), errors, np.nan)
        both = errors[:, None] + errors[None]
        correlation = xp.where(same > 0, 1, xp.clip(product(vectors, vectors.T, xp), -1, 1))
        covariance = xp.where(both < np.inf, errors[:, None] * correlation * errors[None], both)
        return errors, xp.where(both < np.inf, correlation, np.nan), covariance

"""Points that pass through files and instruments, and come back with six digits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxde.core import checks
from jaxde.variables import named
from jaxde.variables.bounds import Domain
from jaxde.variables.columns import columns

DIGITS = 6


class Points:
    """The way between the user's points and flat ones."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.space, self.discrete = domain, domain.space, domain.discrete
        self.logs = domain.structure.marks(lambda kind: kind.log)
        self.limits = [self._values(np.asarray(a)) for a in (self.space.lower, self.space.upper)]
        pairs = zip(domain.structure.kinds, domain.structure.shapes, strict=False)
        self.names = [kind.name for kind, shape in pairs for _ in np.ndindex(shape)]
        self.names = self.names or list(columns(domain.structure, np.zeros((1, self.space.dim))))
        low, high = (self._values(np.asarray(a)) for a in (self.space.low, self.space.high))
        narrow = ~self.discrete & (high > low) & (high - low < 10.0 ** (2 - DIGITS) * np.abs(high))
        if narrow.any():
            checks.warn(
                f"a campaign's points have {DIGITS} digits, which tell few values of "
                f"{self.names[narrow.argmax()]} apart: search its distance from {low[narrow][0]:g}"
            )

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.logs, np.exp(np.where(self.logs, x, 0)), x).astype(float)

    def settled(self, x: np.ndarray) -> tuple[np.ndarray, tuple[float, ...]]:
        """The nearest point that has so few digits, and its values, by which it is known."""
        values = self._values(x)
        short = np.array([float(f"{value:.{DIGITS}g}") for value in values])
        short = np.where(self.discrete, np.round(values), short) + 0.0
        with np.errstate(all="ignore"):
            x = np.clip(
                np.where(self.logs, np.log(short), short), self.space.lower, self.space.upper
            )
        return x.astype(self.space.dtype), tuple(short.tolist())

    def _check_names(self, point: Any) -> None:
        wanted = self.domain.structure.tree.unflatten(self.domain.structure.kinds)
        if isinstance(wanted, dict) and isinstance(point, Mapping):
            for name in point.keys() - wanted.keys():
                raise ValueError(f"unknown variable {name!r}: the point must give {list(wanted)}")
            for name in wanted.keys() - point.keys():
                raise ValueError(f"the point gives no value for the variable {name!r}")

    def flat(self, point: Any) -> np.ndarray:
        """A point that the user gave, checked."""
        structure = self.domain.structure
        if structure.kinds:
            point = point.to_dict() if hasattr(point, "to_dict") else point
            self._check_names(point)
        try:
            if structure.kinds:
                leaves = named.encoded(structure.tree, structure.kinds, point)
            else:
                leaves = structure.matched(
                    "x0", np.asarray(point) if hasattr(point, "to_numpy") else point
                )
            if [np.size(leaf) for leaf in leaves] != [np.prod(shape) for shape in structure.shapes]:
                raise ValueError(f"x0 must be one point, with leaves of shapes {structure.shapes}")
            x = np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float)
        except ValueError as error:
            raise ValueError(str(error).replace("x0", "the point")) from None
        values, (lower, upper) = self._values(x), self.limits
        slack = 10.0 ** (1 - DIGITS) * np.abs(values) * ~self.discrete
        for wrong, cause in [
            (
                ~((values >= lower - slack) & (values <= upper + slack) & np.isfinite(x)),
                "which lies outside its bounds",
            ),
            (
                self.discrete & (np.abs(values - np.round(values)) > 1e-6),
                "which is no whole number",
            ),
        ]:
            if wrong.any():
                index = int(wrong.argmax())
                raise ValueError(f"the variable {self.names[index]} is {values[index]:g}, {cause}")
        return np.clip(x, self.space.lower, self.space.upper).astype(self.space.dtype)

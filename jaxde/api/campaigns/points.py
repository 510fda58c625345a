"""Points that pass through files and instruments, and come back with fewer digits."""

from typing import Any

import numpy as np

from jaxde.api.campaigns import rows
from jaxde.variables import named
from jaxde.variables.bounds import Domain
from jaxde.variables.columns import columns

DIGITS = 6  # at least
_OF_RANGE = 4  # digits that a variable has within its range, at least


class Points:
    """The way between the user's points and flat ones."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.space, self.discrete = domain, domain.space, domain.discrete
        self.logs = domain.structure.marks(lambda kind: kind.log)
        self.limits = [self._values(np.asarray(a)) for a in (self.space.lower, self.space.upper)]
        pairs = zip(domain.structure.kinds, domain.structure.shapes, strict=False)
        self.names = [kind.name for kind, shape in pairs for _ in np.ndindex(shape)]
        self.names = self.names or list(
            columns(domain.structure, np.zeros((1, self.space.dim)), {})
        )
        low, high = (self._values(np.asarray(a)) for a in (self.space.low, self.space.high))
        size = np.maximum(np.abs(low), np.abs(high))
        with np.errstate(all="ignore"):
            shared = np.where(size > 0, np.ceil(np.log10(size / (high - low))), 0)
        self.digits = np.clip(shared + _OF_RANGE, DIGITS, 17).astype(int)
        self.digits[self.discrete | (low == high)] = DIGITS

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.logs, np.exp(np.where(self.logs, x, 0)), x).astype(float)

    def settled(self, x: np.ndarray) -> tuple[np.ndarray, tuple[float, ...]]:
        """The nearest point that has so few digits, and its values, by which it is known."""
        values = self._values(x)
        short = np.array([float(f"{a:.{n}g}") for a, n in zip(values, self.digits, strict=True)])
        short = np.where(self.discrete, np.round(values), short) + 0.0
        with np.errstate(all="ignore"):
            x = np.clip(
                np.where(self.logs, np.log(short), short), self.space.lower, self.space.upper
            )
        return x.astype(self.space.dtype), tuple(short.tolist())

    def flat(self, point: Any) -> np.ndarray:
        """A point that the user gave, checked."""
        structure = self.domain.structure
        point = rows.as_point(structure, point)
        try:
            if structure.kinds:
                leaves = named.encoded(structure.tree, structure.kinds, point)
            else:
                leaves = structure.matched("x0", point)
            if [np.size(leaf) for leaf in leaves] != [np.prod(shape) for shape in structure.shapes]:
                raise ValueError(f"x0 must be one point, with leaves of shapes {structure.shapes}")
            x = np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float)
        except ValueError as error:
            raise ValueError(str(error).replace("x0", "the point")) from None
        values, (lower, upper) = self._values(x), self.limits
        slack = 10.0 ** (1 - self.digits) * np.abs(values) * ~self.discrete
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
                raise ValueError(
                    f"the variable {self.names[index]} is {values[index]:.15g}, {cause}"
                )
        return np.clip(x, self.space.lower, self.space.upper).astype(self.space.dtype)

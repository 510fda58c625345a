"""How ``auto`` divides the budget. The factors come from runs on several suites at once."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.pytrees import Struct
from jaxde.numerics.sorting import argmin

# The accounts that batches are charged to. The evolution strategy has two.
DESCENT, SMALL, DE, LARGE, AXES, CLASSIC = range(6)

# What a search's share is multiplied by while it trails, and while it leads. The DEs and the
# large strategy lead by the best value among the three, the small strategy while it holds the
# best point of all, and the axes while the objective looks separable and they still find more.
_FACTORS = {
    DESCENT: (1, 1),
    SMALL: (1.3, 6),
    DE: (0.5, 2),
    LARGE: (0.7, 1.4),
    AXES: (0.01, 1),
    CLASSIC: (2, 8),
}
ACCOUNTS = np.arange(len(_FACTORS), dtype=np.int32)
RIVALS = np.isin(ACCOUNTS, (DE, LARGE, CLASSIC))
USUAL_WIDTH = 64  # rows, the most that the shares were chosen for
ENDING = 0.98  # of the budget, from which polishing the best point comes first
_CONSTRAINED = 2  # for the descents: nothing else converges as fast on active constraints
_INTEGERS = {AXES: 10, CLASSIC: 12}  # descents and strategies are blind between whole numbers
_FOR_TOL = 5  # for the DE whose convergence `tol` waits for
_GROWTH = 3  # L-SRTDE's share grows by this power of the variables, from 10 (16 with `tol`) to 30


class Claims(NamedTuple):
    """What each account has spent, what it is due, and whether it must sit this turn out."""

    spent: Array
    weights: Array
    waiting: Array | np.ndarray

    def furthest_behind(self) -> Array:
        """The account that gets the next batch."""
        able = (self.weights > 0) & ~self.waiting
        return argmin(jnp.where(able, self.spent / self.weights, jnp.inf))


class Shares(Struct):
    """``Auto``'s, and how far the budget lets a DE converge, up to 1."""

    descent: Array | float
    small: Array | float
    de: Array | float
    large: Array | float
    classic: Array | float
    maturity: Array | float

    def weights(
        self,
        searches: tuple[int, ...],
        leading: Array,
        dim: int,
        sqp: bool,
        integral: bool,
        tol: bool,
    ) -> Array:
        """Each search's claim on the budget, given which of them lead."""
        factors = np.array([_FACTORS[s] if s in searches else (0, 0) for s in _FACTORS], float)
        factors[DESCENT] *= _CONSTRAINED if sqp else 1
        factors[DE] *= np.clip(dim / 10, 1.6 if tol else 1, 3) ** _GROWTH
        factors[DE if DE in searches else CLASSIC] *= _FOR_TOL if tol else 1
        for search, factor in _INTEGERS.items():
            factors[search, 0] *= factor if integral else 1
        factors[:, 1] = factors.max(axis=1)
        # A search that the job leaves no room for hands its share to its twin.
        small = self.small if LARGE in searches else self.small + self.large * jnp.sign(self.small)
        de, classic = self.de * self.maturity, self.classic if DE in searches else 1
        shares = jnp.stack(
            [self.descent, small, de * (1 - classic), self.large, 1 + 0 * de, de * classic]
        )
        trailing, ahead = factors.astype(shares.dtype).T
        return shares * jnp.where(leading, ahead, trailing)

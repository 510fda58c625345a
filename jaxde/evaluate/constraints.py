"""Constraints as users write them, and how far a point is from meeting them."""

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxde.backend.tracing import is_traced
from jaxde.core import checks, inputs
from jaxde.core.types import ConstraintsLike

EQUALITY_TOLERANCE = 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """``lower <= fun(x, *args) <= upper``, entry by entry.

    A plain function ``g`` given as a constraint means ``Constraint(g)``: feasible where g <= 0.

    Args:
        fun: gives one number or an array for one point. It may be a ``jaxde.host`` function.
        lower: one limit for all entries, or one for each.
        upper: the same. Where it equals ``lower``, the entry is an equality.
        tolerance: by how much an equality may miss; at least 0.
        keep_feasible: never call a host objective where this constraint is violated, and never
            read a JAX objective's value there. One flag for all entries, or one for each.

    >>> on_line = jaxde.Constraint(lambda x: x[0] + x[1], 1, 1)
    >>> result = jaxde.minimize(lambda x: jnp.sum(x**2), [(-5, 5)] * 2, constraints=on_line)
    >>> result.x.round(2).tolist()
    [0.5, 0.5]
    """

    fun: Callable[..., Any]
    lower: Any = -math.inf
    upper: Any = 0.0
    tolerance: float = EQUALITY_TOLERANCE
    keep_feasible: Any = False

    def __post_init__(self) -> None:
        checks.within("tolerance", self.tolerance, 0)
        limits = self.limits()
        if not is_traced(limits) and not np.all(limits.lower <= limits.upper):
            raise ValueError(
                f"a constraint needs lower <= upper, and no NaN; got {self.lower} and {self.upper}"
            )

    def limits(self) -> "Limits":
        """Flat limits, with each equality widened by the tolerance."""
        xp = jnp if is_traced((self.lower, self.upper, self.tolerance)) else np
        lower, upper = (
            inputs.reals("a constraint's limits", a).ravel() for a in (self.lower, self.upper)
        )
        slack = xp.where(lower == upper, self.tolerance, 0)
        return Limits(lower - slack, upper + slack)

    def guard(self) -> "Limits | None":
        """The limits of the entries that are to be kept feasible, if there are any."""
        kept, limits = np.ravel(self.keep_feasible).astype(bool), self.limits()
        xp = jnp if is_traced(limits) else np
        sides = xp.where(kept, limits.lower, -np.inf), xp.where(kept, limits.upper, np.inf)
        return Limits(*sides) if kept.any() else None


class Limits(NamedTuple):
    """The limits of each entry of a constraint, or one pair for all."""

    lower: Any
    upper: Any

    def excess(self, values: Any, xp: ModuleType = jnp) -> Any:
        """The distance of each entry from its limits; NaN where the entry is."""
        lower, upper = (xp.asarray(side, values.dtype) for side in (self.lower, self.upper))
        if len(lower) not in (1, values.shape[-1]):
            raise ValueError(
                f"a constraint returns {values.shape[-1]} values but has {len(lower)} limits"
            )
        with np.errstate(invalid="ignore"):
            excess = xp.where(values > upper, values - upper, lower - values)
            return xp.where((values >= lower) & (values <= upper), 0, excess)

    def residuals(self, values: Any, xp: ModuleType = jnp) -> Any:
        """How far each entry is above its upper limit, then below its lower; -inf for no limit."""
        lower, upper = (xp.asarray(side, values.dtype)[None] for side in (self.lower, self.upper))
        with np.errstate(invalid="ignore"):
            sides = (values - upper, upper), (lower - values, lower)
            return xp.concatenate([xp.where(xp.isinf(b), -np.inf, a) for a, b in sides], axis=1)


def as_list(constraints: ConstraintsLike) -> list[Any]:
    """None, one constraint or several, as a list."""
    if isinstance(constraints := inputs.materialised(constraints), list | tuple | set | frozenset):
        return list(constraints)
    return [] if constraints is None else [constraints]

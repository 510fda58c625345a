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
from jaxde.evaluate.equalities import Gauge


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """``lower <= fun(x, *args) <= upper``, entry by entry.

    A plain function ``g`` given as a constraint means ``Constraint(g)``: feasible where g <= 0.

    Args:
        fun: gives one number or an array for one point. It may be a ``jaxde.host`` function.
        lower: one limit for all entries, or one for each.
        upper: the same. Where it equals ``lower``, the entry is an equality.
        tolerance: by how much an equality may miss; at least 0. By default it is relative to the
            size of the equality's terms: 2e-6 of it in float32, and 1e-12 in float64.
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
    tolerance: float | None = None
    keep_feasible: Any = False

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            checks.within("tolerance", self.tolerance, 0)
        limits = self.limits()
        if not is_traced(limits) and not np.all(limits.lower <= limits.upper):
            raise ValueError(
                f"a constraint needs lower <= upper, and no NaN; got {self.lower} and {self.upper}"
            )

    def limits(self) -> "Limits":
        """Flat limits, with each equality widened by any tolerance that was given."""
        xp = jnp if is_traced((self.lower, self.upper, self.tolerance)) else np
        lower, upper = (
            inputs.reals("a constraint's limits", a).ravel() for a in (self.lower, self.upper)
        )
        slack = xp.where(lower == upper, 0 if self.tolerance is None else self.tolerance, 0)
        return Limits(lower - slack, upper + slack)

    @property
    def needs_gauge(self) -> bool:
        """Whether it may hold an equality whose tolerance is left to us."""
        lower, upper = (inputs.untraced(side).ravel() for side in (self.lower, self.upper))
        finite = ~(np.isinf(lower) | np.isinf(upper))
        return self.tolerance is None and bool(np.any(finite & ~(lower < upper)))


class Limits(NamedTuple):
    """The limits of each entry of a constraint, or one pair for all."""

    lower: Any
    upper: Any
    gauge: Gauge | None = None  # for equalities that have no tolerance of their own

    def only(self, kept: Any) -> "Limits | None":
        """The limits of some entries, if there are any."""
        kept, xp = np.ravel(kept).astype(bool), jnp if is_traced(self[:2]) else np
        sides = xp.where(kept, self.lower, -np.inf), xp.where(kept, self.upper, np.inf)
        has_equality = xp is jnp or np.any(sides[0] == sides[1])
        return Limits(*sides, self.gauge if has_equality else None) if kept.any() else None

    def _for(self, values: Any, xp: ModuleType) -> tuple[Any, Any]:
        lower, upper = (xp.atleast_2d(xp.asarray(side, values.dtype)) for side in self[:2])
        if lower.shape[1] not in (1, values.shape[-1]):
            raise ValueError(
                f"a constraint returns {values.shape[-1]} values but has {lower.shape[1]} limits"
            )
        return lower, upper

    def at(self, x: Any, values: Any, fun: Callable[[Any], Any], xp: ModuleType = jnp) -> "Limits":
        """With each equality's tolerance at the points where ``fun`` gave these values."""
        if self.gauge is None:
            return self
        lower, upper = self._for(values, xp)
        slack = xp.where(lower == upper, self.gauge.tolerance(x, values, fun, upper, xp), 0)
        return Limits(lower - slack, upper + slack)

    def excess(self, values: Any, xp: ModuleType = jnp) -> Any:
        """The distance of each entry from its limits; NaN where the entry is."""
        lower, upper = self._for(values, xp)
        with np.errstate(invalid="ignore"):
            excess = xp.where(values > upper, values - upper, lower - values)
            return xp.where((values >= lower) & (values <= upper), 0, excess)

    def residuals(self, values: Any, xp: ModuleType = jnp) -> Any:
        """How far each entry is above its upper limit, then below its lower; -inf for no limit."""
        lower, upper = self._for(values, xp)
        with np.errstate(invalid="ignore"):
            sides = (values - upper, upper), (lower - values, lower)
            return xp.concatenate([xp.where(xp.isinf(b), -np.inf, a) for a, b in sides], axis=1)


def as_list(constraints: ConstraintsLike) -> list[Any]:
    """None, one constraint or several, as a list."""
    if isinstance(constraints := inputs.materialised(constraints), list | tuple | set | frozenset):
        return list(constraints)
    return [] if constraints is None else [constraints]

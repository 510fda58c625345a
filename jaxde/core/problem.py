"""An objective together with its bounds and its known optimum."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxde.core.inputs import materialised


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A problem for ``minimize`` and ``compare``, which minimise its error, f - f*.

    Attributes:
        name: what tables call it.
        bounds: as for ``minimize``.
        constraints: the same.
        integers: the same.
        noisy: whether the objective draws from a key.
        objective: ``objective(x)``, or ``objective(x, key)`` if ``noisy``; or ``jaxde.host(...)``.
        optimum: the value f*.
        accuracy: the error up to which a run counts as a success in a study.
        bias: a constant that ``fun`` adds to the objective. Kept apart, it costs the error no
            precision.
        note: what a reader of results should know about this instance.

    >>> bowl = jaxde.problems.Problem("bowl", lambda x: 7 + x @ x, [(-5, 5)] * 2, optimum=7)
    >>> float(bowl.error(jnp.ones(2)))
    2.0
    """

    name: str
    objective: Callable[..., Any]
    bounds: Any
    optimum: float = 0.0
    _: dataclasses.KW_ONLY
    constraints: Any = None
    integers: Any = None
    accuracy: float = 1e-8
    bias: float = 0.0
    noisy: bool = False
    note: str = ""

    def __post_init__(self) -> None:
        for name in "bounds", "constraints", "integers":  # an iterator would serve only once
            vars(self)[name] = materialised(vars(self)[name])

    def _value(self, x: Array, key: Array | None) -> Any:
        return self.objective(x, key) if self.noisy else self.objective(x)

    def fun(self, x: Array, key: Array | None = None) -> Any:
        """The value f(x). A noisy problem draws its noise from ``key``, and has none without."""
        return self._value(x, key) + self.bias

    def error(self, x: Array, key: Array | None = None) -> Any:
        """f(x) - f*."""
        return self._value(x, key) - (self.optimum - self.bias)

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, optimum={self.optimum!r})"

"""The objective and the constraints together: from a batch of points to their fitness."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.struct import Struct, static
from jaxde.numerics.random import Stream
from jaxde.objective.constraints import Limits
from jaxde.objective.hosted import COLUMNS, VALUE, VIOLATION, Hosted
from jaxde.objective.traced import Traced


class Objective(Struct):
    """What is minimised, and subject to what.

    What JAX cannot compute comes as ``outside``, a matrix with a row for each point: from
    ``hosted``, or from a caller who evaluates.
    """

    fun: Traced | None = None  # None if the values come from outside
    constraints: tuple[tuple[Traced, Limits], ...] = ()
    offset: Array | None = None  # subtracted from the values of a problem whose optimum is not 0
    hosted: Hosted | None = None
    guards: tuple[Limits | None, ...] = ()  # of each constraint: where values may be read
    violated_outside: bool = static(default=False)
    outside_residuals: int = static(default=0)
    noisy: bool = static(default=False)
    fast_math: bool = static(default=False)  # with vectorised elementary functions

    @property
    def on_host(self) -> bool:
        """Whether anything comes from outside."""
        return self.fun is None or self.violated_outside

    @property
    def constrained(self) -> bool:
        """Whether there are constraints of either kind."""
        return bool(self.constraints) or self.violated_outside

    @property
    def programs(self) -> list[Any]:
        """Those of the traced parts."""
        return [f.program for f in (self.fun, *(c for c, _ in self.constraints)) if f is not None]

    @property
    def sequential(self) -> bool:
        """Whether JAX cannot evaluate runs side by side."""
        return any(program.sequential for program in self.programs)

    def differentiable(self) -> bool:
        """Whether a local search can use its gradient."""
        plain = not self.noisy and not self.on_host
        return plain and all(program.differentiable for program in self.programs)

    def noise(self, rng: Stream, n: int) -> Array | None:
        """The bits of one key per point, if the problem wants keys."""
        return rng.bits((n, 2)) if self.noisy else None

    @property
    def guarded(self) -> bool:
        """Whether a traced constraint is to be kept feasible."""
        return any(guard is not None for guard in self.guards)

    def barred(self, x: Array) -> Array:
        """The rows that violate such a constraint."""
        pairs = zip(self.constraints, self.guards, strict=True)
        excess = [
            guard.excess(fun(x)).sum(axis=1) for (fun, _), guard in pairs if guard is not None
        ]
        return ~(functools.reduce(jnp.add, excess) <= 0)

    def for_host(self, x: Array) -> Array:
        """The points, with NaN for those at which no host function may be called."""
        return jnp.where(self.barred(x)[:, None], jnp.nan, x) if self.guarded else x

    def values(self, x: Array, outside: Any = None, noise: Array | None = None) -> Array:
        """The objective's value at each row."""
        keys = None if noise is None else jax.random.wrap_key_data(noise, impl="threefry2x32")
        values = outside[:, VALUE] if self.fun is None else self.fun(x, keys, self.fast_math)[:, 0]
        if self.guarded:
            values = jnp.where(self.barred(x), jnp.inf, values)
        if self.fun is not None and self.violated_outside and outside is not None:
            values = jnp.where(outside[:, VALUE] == jnp.inf, jnp.inf, values)
        return values if self.offset is None else values - self.offset

    @property
    def columns(self) -> int:
        """The width of ``outside``."""
        return COLUMNS + self.outside_residuals

    @property
    def residuals(self) -> int:
        """The number of one-sided constraints that ``violations`` gives."""
        sizes = (math.prod(fun.program.shape) for fun, _ in self.constraints)
        return 2 * sum(sizes) + self.outside_residuals

    def violations(self, x: Array, outside: Any = None) -> tuple[Array | None, Array | None]:
        """At each row the total violation, and the residuals. Both are None without constraints."""
        outputs = [(limits, fun(x, None, self.fast_math)) for fun, limits in self.constraints]
        excess = [limits.excess(values).sum(axis=1) for limits, values in outputs]
        residuals = [limits.residuals(values) for limits, values in outputs]
        if self.violated_outside:
            excess.append(outside[:, VIOLATION])
            residuals.append(outside[:, COLUMNS:])
        if not excess:
            return None, None
        return functools.reduce(jnp.add, excess), jnp.concatenate(residuals, axis=1)

    def jacobian(self, x: Array) -> Array | None:
        """That of the residuals, at each row."""
        parts = [jax.vmap(jax.jacrev(lambda a, f=f: f(a[None])[0]))(x) for f, _ in self.constraints]
        return jnp.concatenate([a for part in parts for a in (part, -part)], 1) if parts else None

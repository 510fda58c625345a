"""The objective and the constraints together: from a batch of points to their fitness."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.struct import Struct, static
from jaxde.numerics.random import Stream
from jaxde.objective.constraints import Limits
from jaxde.objective.hosted import VALUE, VIOLATION, Hosted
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
    violated_outside: bool = static(default=False)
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
        return plain and self.fun is not None and self.fun.program.differentiable

    def noise(self, rng: Stream, n: int) -> Array | None:
        """The bits of one key per point, if the problem wants keys."""
        return rng.bits((n, 2)) if self.noisy else None

    def values(self, x: Array, outside: Any = None, noise: Array | None = None) -> Array:
        """The objective's value at each row."""
        keys = None if noise is None else jax.random.wrap_key_data(noise, impl="threefry2x32")
        values = outside[:, VALUE] if self.fun is None else self.fun(x, keys, self.fast_math)[:, 0]
        return values if self.offset is None else values - self.offset

    def violations(self, x: Array, outside: Any = None) -> Array | None:
        """The total violation at each row; None without constraints."""
        excess = [
            limits.excess(fun(x, None, self.fast_math)).sum(axis=1)
            for fun, limits in self.constraints
        ]
        if self.violated_outside:
            excess.append(outside[:, VIOLATION])
        return functools.reduce(jnp.add, excess) if excess else None

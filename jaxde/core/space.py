"""The flat box that algorithms search."""

from types import ModuleType
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.pytrees import Struct
from jaxde.numerics.random import Stream


class Space(Struct):
    """Limits (``lower``, ``upper``), which may be infinite, and a finite start box.

    Algorithms see integer variables as real ones. Only the objective sees them rounded.
    """

    lower: Array
    upper: Array
    low: Array
    high: Array
    integers: Array | None

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The float type of the search."""
        return self.lower.dtype

    @property
    def width(self) -> Array:
        """The sides of the start box."""
        return self.high - self.low

    def is_sound(self, xp: ModuleType = jnp) -> Any:
        """Whether it holds a point. Limits that are traced could not be checked beforehand."""
        ordered = (self.lower <= self.low) & (self.low <= self.high) & (self.high <= self.upper)
        if self.integers is not None:
            ordered &= ~self.integers | (xp.ceil(self.lower) <= xp.floor(self.upper))
        return xp.all(ordered & xp.isfinite(self.width))

    def only(self, x: Any) -> Self:
        """The box that is this one point of NumPy's, rounded."""
        x = self.rounded(x, np)
        return self.replace(lower=x, upper=x, low=x, high=x)

    def sample(self, rng: Stream, n: int) -> Array:
        """``n`` uniform points of the start box."""
        return rng.uniform((n, self.dim), self.low, self.high)

    def rounded(self, x: Array, xp: ModuleType = jnp) -> Any:
        """Points with whole numbers where the variables are integers."""
        if self.integers is None:
            return x
        whole = xp.clip(xp.round(x), xp.ceil(self.lower), xp.floor(self.upper))
        return xp.where(self.integers, xp.where(whole == 0, 0, whole), x)  # never -0.0

"""JAX functions that take all the points of a batch at once."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxde.backend.program import Program
from jaxde.core.pytrees import Struct
from jaxde.evaluate.host.function import Host
from jaxde.evaluate.traced.function import Traced
from jaxde.numerics.rows import rows


@dataclasses.dataclass(frozen=True, eq=False)
class Batched:
    """A function marked by ``jaxde.batched``."""

    fun: Callable[..., Any]

    def __call__(self, x: Array, *args: Any) -> Any:
        """Evaluate a batch."""
        return self.fun(x, *args)


def batched(fun: Callable[..., Any]) -> Batched:
    """Mark an objective or a constraint as a JAX function of many points at once.

    Each leaf of its ``x`` has a leading axis of points, whose length varies. A row's value must not
    depend on the other rows.

    Args:
        fun: ``fun(x, *args)`` returns one value for each row. With ``noisy=True`` it gets a key
            for each row after ``x``, and with ``noisy="shared"`` one key for all.

    Returns:
        What ``minimize``, ``Solver.step`` and ``Constraint`` take in place of a function.

    >>> loss = jaxde.batched(lambda x: jnp.sum((x - 1) ** 2, axis=1))
    >>> jaxde.minimize(loss, [(-5, 5)] * 2, algorithm="de").x.round(3).tolist()
    [1.0, 1.0]
    """
    if not callable(fun):
        raise TypeError(f"jaxde.batched takes a function, not {fun!r}")
    if isinstance(fun, Host):
        raise TypeError("jaxde.batched is for JAX functions: use jaxde.host(fun, vectorized=True)")
    return fun if isinstance(fun, Batched) else Batched(fun)


class TracedBatches(Struct):
    """A batched function, traced for each height of batch that a job has."""

    traces: dict[int, Traced]

    @property
    def program(self) -> Program:
        """The program of the tallest batch."""
        return self.traces[max(self.traces)].program

    @property
    def points(self) -> int:
        """The points that this program takes."""
        return max(self.traces)

    def with_own_rules(self) -> Self:
        """See ``Traced.with_own_rules``."""
        return self.replace(traces={n: f.with_own_rules() for n, f in self.traces.items()})

    def __call__(self, x: Array, keys: Array | None = None, fast: bool = False) -> Array:
        """A row of outputs for each point, from the lowest trace that has room."""
        n = len(x)
        height = min(height for height in self.traces if height >= n)
        if height > n:
            padded = jnp.minimum(rows(height), n - 1)
            x, keys = x[padded], keys[padded] if keys is not None and keys.ndim else keys
        return self.traces[height].applied(x, keys, fast, mapped=False).reshape(height, -1)[:n]

"""A JAX function of one point, applied to a batch."""

from typing import Any, Self

import jax
from jax import Array

from jaxde.backend.program import Program
from jaxde.backend.sharing import separated
from jaxde.core.pytrees import Struct, Unkeyed, static
from jaxde.numerics.fast_math import vectorised


class Traced(Struct):
    """A program with the data that it reads."""

    program: Program = static()
    data: list[Any]
    _own: Unkeyed[Program] = static()

    @classmethod
    def of(cls, closed: Any, inputs: list[Any], keyed: bool, derivatives: bool) -> Self:
        """From a closed jaxpr, and those of its inputs that follow the point and the key."""
        program, own, data = separated(closed, inputs, keyed, derivatives)
        return cls(program, data, Unkeyed(own))

    def with_own_rules(self) -> Self:
        """With this very trace's rules for derivatives; not for use inside a cached ``jit``.

        A shared program agrees with it in the gradient along x, but maybe in no other derivative.
        """
        return self.replace(program=self._own.value)

    @property
    def points(self) -> int:
        """The points that its program takes."""
        return 1

    def __call__(self, x: Array, keys: Array | None = None, fast: bool = False) -> Array:
        """A row of outputs for each point, given a key for each or one for all.

        ``fast`` outputs have no derivative.
        """
        return self.applied(x, keys, fast, mapped=True).reshape(len(x), -1)

    def applied(self, x: Array, keys: Array | None, fast: bool, mapped: bool) -> Array:
        """The program's outputs for ``x``, or if it is ``mapped`` for each of its rows."""
        call: Any = self.program
        axes = call.explicit_axes
        if axes and not jax.sharding.get_abstract_mesh().explicit_axes:
            # The search leaves shardings to the compiler, but the function was traced with them.
            replicated = jax.sharding.PartitionSpec()
            specs = call.specs, replicated, replicated
            call = jax.sharding.explicit_axes(
                lambda *given: jax.reshard(self.program(*given), replicated),
                axes=axes,
                in_sharding=specs,
            )

        def one(x: Array, key: Array | None) -> Array:
            return call(self.data, x, key)

        def batch(x: Array, keys: Array | None) -> Array:
            own = keys if keys is not None and keys.ndim else None

            def row(x: Array, key: Array | None) -> Array:
                return one(x, keys if key is None else key)

            if not mapped:
                return one(x, keys)
            if self.program.sequential:
                return jax.lax.map(lambda both: row(*both), (x, own))
            return jax.vmap(row)(x, own)

        fast = fast and not axes and self.program.has_slow_functions
        found = vectorised(batch, x, keys) if fast else batch(x, keys)
        return found.astype(x.dtype)

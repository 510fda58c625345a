"""A model with its data, as the descents of a fit see it: in JAX, or for a host model in NumPy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxde.core.space import Space
from jaxde.evaluate.chunks import in_chunks
from jaxde.evaluate.traced.function import Traced
from jaxde.fitting import slopes
from jaxde.fitting.losses import Target
from jaxde.local.levenberg_marquardt import Box, Careful, Points, Quick
from jaxde.numerics.random import Stream, next_key

_AT_ONCE = 2**21  # entries of the largest array
_STEP, _JAGGED_STEP = 1e-5, 3e-3  # of differences. The first suits float32; the second spans jumps


def in_python(going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """``lax.while_loop``, for steps in NumPy."""
    while going(state):
        state = step(state)
    return state


def jacobians(model: Traced, x: Any) -> tuple[Any, Any]:
    """The values at each row, and JAX's slopes along each variable: forwards, if it has those."""

    def twice(x: Any) -> tuple[Any, Any]:
        return (model(x[None])[0],) * 2

    derive = jax.jacrev if model.program.reverse_only else jax.jacfwd
    jacobian, values = jax.vmap(derive(twice, has_aux=True))(x)
    return values, jnp.swapaxes(jacobian, 1, 2)


class LeastSquares:
    """``values(x)`` gives the model's values, a row for each point. This one is in NumPy."""

    xp: Any = np
    loop: Any = staticmethod(in_python)
    exact = False  # it has derivatives of its own
    jagged = False  # its values jump a little, as where a solver takes one step more

    def __init__(self, values: slopes.Rows, target: Target, space: Space, held: Any) -> None:
        self.values, self.target, self.space = values, target, space
        self.box = Box.of(space, held, self.xp)
        self.peak = len(target.y)

    def uniform(self, key: Any, turn: Any, shape: tuple[int, int]) -> Any:
        """Random numbers."""
        return np.random.default_rng([*key.tolist(), int(turn)]).random(shape)

    def _chunked(self, fun: Callable[[Any], Any], chunk: int, x: Any) -> Any:
        parts = map(fun, np.array_split(x, -(-len(x) // chunk)))
        return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)

    def costs(self, x: Any, target: Target | None = None) -> Any:
        """The loss at each row, by default for its own data; infinite for NaN."""

        def some(x: Any) -> Any:
            return (target or self.target).cost(self.values(x), self.xp)

        found = self._chunked(some, max(1, _AT_ONCE // self.peak), x)
        return self.xp.where(self.xp.isnan(found), np.inf, found)

    def derivatives(self, x: Any) -> tuple[Any, Any]:
        """The values at each row, and the slopes along each variable."""
        share = _JAGGED_STEP if self.jagged else _STEP
        return slopes.forward(self.values, x, share, self.box, self.xp)

    def points(
        self,
        method: type[Quick | Careful],
        x: Any,
        found: tuple[Any, Any],
        target: Target,
        robust: bool = True,
    ) -> Points:
        """From the values and the slopes there. A slope that is not finite counts as 0."""
        xp, (values, columns) = self.xp, found
        residuals, factors = target.weighted(values, xp, robust)
        columns = columns * self.box.width[:, None] * factors[:, None]
        columns = xp.concatenate([columns, residuals[:, None]], axis=1)
        table = method.table(xp.where(xp.isfinite(columns), columns, 0), xp)
        return Points(x, target.cost(values, xp), table)

    def _quickly(self, x: Any) -> Points:
        def some(x: Any) -> Points:
            return self.points(Quick, x, self.derivatives(x), self.target)

        return self._chunked(some, max(1, _AT_ONCE // (self.peak * (x.shape[1] + 1))), x)

    def probe(self, x: Any, wanted: Any) -> Points:
        """For quick descents. The rows that are not wanted repeat one that is."""
        found, place = self._quickly(x[wanted]), np.maximum(np.cumsum(wanted) - 1, 0)
        return Points(*(part[place] for part in found))


class TracedLeastSquares(LeastSquares):
    """A least-squares problem in JAX."""

    xp = jnp
    loop: Any = staticmethod(lax.while_loop)

    def __init__(
        self, model: Traced, target: Target, space: Space, held: Any, exact: bool, fast: bool
    ) -> None:
        super().__init__(lambda x: model(x, fast=fast), target, space, held)
        self.model, self.exact, self.peak = model, exact, max(self.peak, model.program.peak)
        self.jagged = model.program.has_solver

    def uniform(self, key: Any, turn: Any, shape: tuple[int, int]) -> Any:
        return Stream(next_key(key, turn), self.space.dtype, "fit").uniform(shape)

    def _chunked(self, fun: Callable[[Any], Any], chunk: int, x: Any) -> Any:
        return in_chunks(fun, chunk, x)

    def derivatives(self, x: Any) -> tuple[Any, Any]:
        return jacobians(self.model, x) if self.exact else super().derivatives(x)

    def probe(self, x: Any, wanted: Any) -> Points:
        return self._quickly(x)

"""A model that holds a solver, such as one of differential equations, outside ``jit``.

The stages call a model in seven places, and a solver takes seconds to compile in each. So here they
run in NumPy, round two programs: one for values, and one for the Jacobian at a point.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde.backend.compile import Compiler
from jaxde.core.space import Space
from jaxde.evaluate.traced.function import Traced
from jaxde.fitting.least_squares import LeastSquares, jacobians
from jaxde.fitting.losses import Target

# A small system takes hardly longer for many points at once. A large one would pay for the padding.
_MOST_ROWS, _SMALL = 32, 4096  # the latter in entries of the largest array


def _compile(compile: Compiler, sloped: bool, shape: jax.ShapeDtypeStruct) -> Any:
    def found(shared: Any, x: jax.Array) -> Any:
        model = compile.shared.unpack(shared)
        return jacobians(model, x) if sloped else model(x)

    return compile(found, shape)


class SolvedLeastSquares(LeastSquares):
    """``compiled(build, model, *options)`` gives a program, and the model's data packed for it."""

    jagged = True

    def __init__(
        self,
        model: Traced,
        compiled: Callable[..., tuple[Any, Any]],
        target: Target,
        space: Space,
        held: Any,
        exact: bool,
    ) -> None:
        rows = int(np.clip(_SMALL // max(1, model.program.peak), 1, _MOST_ROWS))
        super().__init__(functools.partial(self._in_blocks, False, rows), target, space, held)
        self.exact = exact
        self._program = functools.cache(functools.partial(compiled, _compile, model))

    def _in_blocks(self, sloped: bool, rows: int, x: np.ndarray) -> Any:
        shape = jax.ShapeDtypeStruct((rows, x.shape[1]), self.space.dtype)
        program, data = self._program(sloped, shape)
        padded = np.pad(x.astype(shape.dtype), ((0, -len(x) % rows), (0, 0)), "edge")
        parts = [program(data, block) for block in padded.reshape(-1, *shape.shape)]
        return jax.tree.map(lambda *blocks: np.concatenate(blocks)[: len(x)], *parts)

    def derivatives(self, x: Any) -> tuple[Any, Any]:
        return self._in_blocks(True, 1, x) if self.exact else super().derivatives(x)

"""The way between the flat points of a search and the user's ``x``."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxde.backend.tracing import is_traced
from jaxde.core import inputs
from jaxde.variables.kinds import Kind


class MismatchError(ValueError):
    """Something is not shaped like ``x``."""


class Structure(NamedTuple):
    """The pytree that ``x`` is, and the shapes of its leaves."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[Kind, ...] = ()  # of each leaf, if the variables have names

    @property
    def dim(self) -> int:
        """The length of a flat point."""
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        """Whether the user's ``x`` is flat already."""
        return not self.kinds and self.tree.num_nodes == 1 and len(self.shapes[0]) == 1

    def leaves(self, x: Any, given: bool = False) -> list[Any]:
        """The leaves of flat points, with options for an objective or as they were ``given``."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(x[..., start:end].reshape(x.shape[:-1] + shape))
            start = end
        return [k.decoded(a, given) for k, a in zip(self.kinds, leaves, strict=False)] or leaves

    def unflatten(self, x: Any, given: bool = False) -> Any:
        """Flat points, NumPy's or JAX's, as the user sees them."""
        return x if self.is_vector else self.tree.unflatten(self.leaves(x, given))

    def each(self, values: Any) -> Any:
        """One number for each flat variable, such as its error, in the structure of ``x``."""
        return self._replace(kinds=()).unflatten(values)

    def marks(self, test: Callable[[Kind], bool]) -> np.ndarray:
        """Which flat variables are of such a kind."""
        found = [test(kind) for kind in self.kinds] or [False] * len(self.shapes)
        return np.repeat(found, list(map(math.prod, self.shapes)))

    def shown(self, x: Any) -> Any:
        """``unflatten``, with the options themselves wherever JAX is not tracing."""
        choices = any(kind.options for kind in self.kinds)
        return self.unflatten(np.asarray(x) if choices and not is_traced(x) else x, given=True)

    def matched(self, name: str, tree: object) -> list[Any]:
        """The leaves of a pytree shaped like ``x``. A scalar stands for all of its entries."""
        leaves, found = inputs.leaves(name, tree)
        if jax.tree_util.treedef_is_leaf(found) and leaves and not inputs.shape_of(leaves[0]):
            leaves = leaves * len(self.shapes)
        elif found != self.tree:
            raise MismatchError(f"{name} must have the structure of x, {self.tree}, not {found}")
        for given, shape in zip(map(inputs.shape_of, leaves), self.shapes, strict=True):
            if given not in (shape, (), (1,)):
                raise MismatchError(f"{name} has shape {given} where x has shape {shape}")
        return leaves

    def joined(self, leaves: list[Any], dtype: DTypeLike | None = None) -> Any:
        """One vector from what ``matched`` gives."""
        xp = jnp if is_traced(leaves) else np
        if dtype is not None:
            leaves = [inputs.reals("x", leaf, dtype) for leaf in leaves]
        if self.is_vector and leaves[0].shape == self.shapes[0]:
            return leaves[0]
        pairs = zip(leaves, self.shapes, strict=True)
        return xp.concatenate([xp.broadcast_to(a, shape or (1,)).ravel() for a, shape in pairs])

"""The way between the flat points of a search and the user's ``x``."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core import inputs
from jaxde.core.struct import is_traced


class MismatchError(ValueError):
    """Something is not shaped like ``x``."""


class Structure(NamedTuple):
    """The pytree that ``x`` is, and the shapes of its leaves."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def dim(self) -> int:
        """The length of a flat point."""
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        """Whether the user's ``x`` is flat already."""
        return self.tree.num_nodes == 1 and len(self.shapes[0]) == 1

    def unflatten(self, x: Any) -> Any:
        """Flat points, NumPy's or JAX's, as the user sees them."""
        if self.is_vector:
            return x
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(x[..., start:end].reshape(x.shape[:-1] + shape))
            start = end
        return self.tree.unflatten(leaves)

    def matched(self, name: str, tree: Any) -> list[Any]:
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

    def joined(self, leaves: list[Any], dtype: Any = None) -> Any:
        """One vector from what ``matched`` gives."""
        xp = jnp if is_traced(leaves) else np
        if dtype is not None:
            leaves = [inputs.reals("x", leaf, dtype) for leaf in leaves]
        if self.is_vector and leaves[0].shape == self.shapes[0]:
            return leaves[0]
        pairs = zip(leaves, self.shapes, strict=True)
        return xp.concatenate([xp.broadcast_to(a, shape or (1,)).ravel() for a, shape in pairs])

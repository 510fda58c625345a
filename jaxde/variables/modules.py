"""A model as the starting point: its float arrays are searched, and the rest of it is kept."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core import inputs
from jaxde.core.types import PyTree


def _is_float_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, float | np.floating) or type(leaf) is int


class Template:
    """Like a pytree's structure, with some leaves filled in: activations, counters, random keys."""

    def __init__(self, tree: PyTree, kept: dict[int, Any], rank: int) -> None:
        self._tree, self._kept, self._rank = tree, kept, rank
        self.num_nodes, self.num_leaves = tree.num_nodes, tree.num_leaves - len(kept)

    def unflatten(self, leaves: list[Any]) -> Any:
        """The model. Its kept arrays get the leading axes that these leaves have."""
        given, leading = iter(leaves), leaves[0].shape[: leaves[0].ndim - self._rank]

        def kept(leaf: Any) -> Any:
            is_array = isinstance(leaf, jax.Array | np.ndarray)
            return jnp.broadcast_to(leaf, leading + leaf.shape) if is_array and leading else leaf

        places = range(self._tree.num_leaves)
        return self._tree.unflatten(
            [kept(self._kept[i]) if i in self._kept else next(given) for i in places]
        )

    def searched(self, tree: PyTree) -> list[Any]:
        """Those leaves of a pytree like the model that stand where it is searched."""
        return [a for i, a in enumerate(self._tree.flatten_up_to(tree)) if i not in self._kept]


def split(x0: PyTree) -> Template | None:
    """The template of a starting point; None if all of it is searched."""
    paths, tree = jax.tree.flatten_with_path(x0, is_leaf=inputs.is_array)
    if not any(_is_float_array(leaf) for _, leaf in paths):
        return None

    nodes = jax.tree.leaves(x0, is_leaf=lambda node: callable(node) or inputs.is_array(node))
    has_modules = any(map(callable, nodes))

    def is_searched(path: tuple[Any, ...], leaf: object) -> bool:
        # A module's own Python numbers are settings, such as a rate of dropout.
        if any(isinstance(key, jax.tree_util.GetAttrKey) for key in path) and has_modules:
            return _is_float_array(leaf)
        return _is_float_array(leaf) or inputs.is_array(leaf) or _is_number(leaf)

    kept = {i: leaf for i, (path, leaf) in enumerate(paths) if not is_searched(path, leaf)}
    first = next(leaf for i, (_, leaf) in enumerate(paths) if i not in kept)
    return Template(tree, kept, np.ndim(first)) if kept else None

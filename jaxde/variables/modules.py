"""A model as the starting point: its weights are searched, and the rest of it is kept.

What is a weight, and which are one and the same, is as Flax and Equinox see it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend.tracing import is_traced
from jaxde.core import graphs, inputs
from jaxde.core.types import PyTree


def _is_array(leaf: object, kind: Any = jnp.floating) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, kind)


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, float | np.floating) or type(leaf) is int


def _as_type(leaf: Any, dtype: np.dtype) -> Any:
    if is_traced(leaf):  # XLA may skip a conversion, but not this
        leaf = jax.lax.reduce_precision(leaf, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
    return leaf.astype(dtype)


class Template:
    """Like a pytree's structure, with some leaves filled in: activations, counters, random keys.

    ``types`` are those of the searched leaves that have fewer digits than the search.
    """

    num_nodes = 2  # it is never a bare vector

    def __init__(
        self,
        tree: PyTree,
        kept: dict[int, Any],
        types: dict[int, Any],
        rank: int,
        joined: Callable[[Any], Any],
    ) -> None:
        self._tree, self._kept, self.types, self._rank = tree, kept, types, rank
        self._joined, self.num_leaves = joined, tree.num_leaves - len(kept)

    def unflatten(self, leaves: list[Any]) -> Any:
        """The model. Its kept arrays get the leading axes that these leaves have."""
        given, leading = iter(leaves), leaves[0].shape[: leaves[0].ndim - self._rank]

        def leaf(place: int) -> Any:
            if place not in self._kept:
                found = next(given)
                return _as_type(found, self.types[place]) if place in self.types else found
            is_array = isinstance(found := self._kept[place], jax.Array | np.ndarray)
            return jnp.broadcast_to(found, leading + found.shape) if is_array and leading else found

        return self._joined(self._tree.unflatten([*map(leaf, range(self._tree.num_leaves))]))

    def searched(self, tree: PyTree) -> list[Any]:
        """Those leaves of a pytree like the model that stand where it is searched."""
        leaves = self._tree.flatten_up_to(graphs.split(tree)[0])
        return [a for i, a in enumerate(leaves) if i not in self._kept]


def _is_state(key: Any) -> bool:
    """Whether a step in a leaf's path leads to what a network records, and does not learn."""
    return getattr(key, "key", None) in (graphs.OTHERS, "batch_stats")


def _is_model(x0: PyTree) -> bool:
    """Whether it holds a module of Flax or Equinox, or anything else that can be called."""
    nodes = jax.tree.leaves(x0, is_leaf=lambda node: callable(node) or inputs.is_array(node))
    return any(map(callable, nodes))


def split(x0: PyTree, exact: bool = False) -> Template | None:
    """The template of a starting point; None if all of it is searched as it is.

    With ``exact`` the leaves take the precision of the search.
    """
    plain, joined = graphs.split(x0)
    paths, tree = jax.tree.flatten_with_path(plain, is_leaf=_is_leaf)
    has_modules = _is_model(x0)

    def is_searched(path: tuple[Any, ...], leaf: object) -> bool:
        if any(map(_is_state, path)):
            return False
        is_setting = has_modules and any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)
        if _is_array(leaf, jnp.complexfloating) or (isinstance(leaf, complex) and not is_setting):
            raise ValueError(
                f"x0 is complex at {jax.tree_util.keystr(path) or 'its root'}, but only real "
                "numbers can be searched: give its two parts, and join them in the objective"
            )
        # A module's own Python numbers are settings, such as a rate of dropout.
        if is_setting:
            return _is_array(leaf)
        return _is_array(leaf) or inputs.is_array(leaf) or _is_number(leaf)

    searched = {i: leaf for i, (path, leaf) in enumerate(paths) if is_searched(path, leaf)}
    if not any(_is_array(leaf) for _, leaf in paths):
        return None
    if not searched:
        raise ValueError("x0 holds no weight to search: in Flax NNX, only an nnx.Param is one")
    kept = {i: leaf for i, (_, leaf) in enumerate(paths) if i not in searched}
    arrays = {i: leaf.dtype for i, leaf in searched.items() if _is_array(leaf) and not exact}
    sizes = {i: jax.dtypes.canonicalize_dtype(dtype).itemsize for i, dtype in arrays.items()}
    types = {i: arrays[i] for i, size in sizes.items() if size < max(4, *sizes.values())}
    if not kept and not types and plain is x0:
        return None
    return Template(tree, kept, types, np.ndim(next(iter(searched.values()))), joined)


def has_more_than_weights(x0: PyTree) -> bool:
    """Whether it is a model that is more than its leaves, each searched with full precision."""
    if not _is_model(x0) or (template := split(x0)) is None:
        return False
    return bool(template.types) or template.num_leaves != len(jax.tree.leaves(x0))


def _is_leaf(node: object) -> bool:
    """Equinox's ``State`` is one, so that it is kept whole."""
    is_state = (type(node).__module__.partition(".")[0], type(node).__name__) == (
        "equinox",
        "State",
    )
    return is_state or inputs.is_array(node)

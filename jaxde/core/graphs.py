"""Models of Flax NNX, whose variables may be shared. As pytrees they would lose that."""

import sys
from collections.abc import Callable
from typing import Any

import jax

OTHERS = "what is no nnx.Param"


def _unchanged(tree: Any) -> Any:
    return tree


def split(tree: Any) -> tuple[Any, Callable[[Any], Any]]:
    """A plain pytree that holds each variable once, and the function that undoes that.

    What is no weight lies under the key ``OTHERS``.
    """
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return tree, _unchanged

    def is_graph(node: object) -> bool:
        return isinstance(node, nnx.Module | nnx.Variable)

    outer: Any
    leaves, outer = jax.tree.flatten(tree, is_leaf=is_graph)
    if not (places := [i for i, leaf in enumerate(leaves) if is_graph(leaf)]):
        return tree, _unchanged
    graph, weights, others = nnx.split([leaves[i] for i in places], nnx.Param, ...)
    rest = outer.unflatten([None if is_graph(leaf) else leaf for leaf in leaves])

    def joined(plain: Any) -> Any:
        found = outer.flatten_up_to(plain["rest"])
        for place, node in zip(places, nnx.merge(graph, plain["nnx"], plain[OTHERS]), strict=True):
            found[place] = node
        return outer.unflatten(found)

    return {"nnx": weights, "rest": rest, OTHERS: others}, joined


def mapped(fun: Callable[[Any], Any], tree: Any) -> Any:
    """``jax.tree.map``, after which shared variables are still shared."""
    plain, joined = split(tree)
    return joined(jax.tree.map(fun, plain))

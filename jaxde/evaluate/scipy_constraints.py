"""SciPy's ``NonlinearConstraint``, ``LinearConstraint`` and ``Bounds``, with SciPy's meaning."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.tracing import is_traced
from jaxde.core.pytrees import leaves_in_order
from jaxde.evaluate.constraints import Constraint
from jaxde.variables.bounds import Domain
from jaxde.variables.modules import Template


def is_scipys(given: object) -> bool:
    """Whether it is a ``NonlinearConstraint``, a ``LinearConstraint`` or SciPy's ``Bounds``."""
    return hasattr(given, "lb") and hasattr(given, "ub")


def dense(matrix: Any, dim: int) -> np.ndarray:
    """The matrix of SciPy's ``LinearConstraint``, checked."""
    matrix = np.atleast_2d(matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix))
    if matrix.shape[1] != dim:
        raise ValueError(
            f"a linear constraint has shape {matrix.shape}, but needs one column for each of the "
            f"{dim} variables"
        )
    return matrix.astype(float)


def _flat(x: Array) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def _linear(x: Array, matrix: Array) -> Array:
    return jnp.matmul(matrix.astype(_flat(x).dtype), _flat(x), precision="highest")


def _in_order(places: Any, written: Any) -> list[int]:
    """The leaves of ``places``, in the order in which a pytree like it was written."""
    if isinstance(places, Mapping) and isinstance(written, Mapping):
        return [i for key in written for i in _in_order(places[key], written[key])]
    if isinstance(places, list | tuple) and isinstance(written, list | tuple):
        return [i for pair in zip(places, written, strict=True) for i in _in_order(*pair)]
    return jax.tree.leaves(places)


def _has_names(tree: object) -> bool:
    """Whether it holds a dict that JAX would sort."""
    if isinstance(tree, Mapping):
        return (type(tree) is dict and len(tree) > 1) or any(map(_has_names, tree.values()))
    return isinstance(tree, list | tuple) and any(map(_has_names, tree))


def _columns(domain: Domain) -> np.ndarray:
    """The flat variable that each column stands for: they follow the order as written."""
    structure = domain.structure
    if isinstance(structure.tree, Template):
        raise ValueError(
            "a model's weights have no order: write the constraint as a function of it"
        )
    places = structure.tree.unflatten(list(range(len(structure.shapes))))
    named = [tree for tree in domain.as_written if _has_names(tree)]
    orders = {tuple(_in_order(places, tree)) for tree in named or domain.as_written[:1]}
    order = next(iter(orders), ())
    # On its way into `jit` a dict is sorted, and then does not show how it was written.
    may_be_sorted = named and is_traced(leaves_in_order(named)) and order == tuple(sorted(order))
    if len(orders) > 1 or may_be_sorted:
        cause = "traced limits hide it" if may_be_sorted else "the two limits differ in it"
        raise ValueError(
            "the columns of SciPy's LinearConstraint and Bounds follow the order in which the "
            f"variables were written, but {cause}: write the constraint as a function of the names"
        )
    ends = np.cumsum([0, *map(math.prod, structure.shapes)])
    return np.concatenate([np.arange(ends[i], ends[i + 1]) for i in order or range(len(ends) - 1)])


def translated(given: Any, domain: Domain) -> tuple[Constraint, tuple[Any, ...]]:
    """The same constraint as ours, and the arguments of its function."""
    sides = [given.lb, given.ub, np.asarray(getattr(given, "keep_feasible", False), bool)]
    fun, args = getattr(given, "fun", _flat), tuple[Any, ...]()
    if hasattr(given, "A"):
        fun, args = (
            _linear,
            (dense(given.A, domain.structure.dim)[:, np.argsort(_columns(domain))],),
        )
    elif fun is _flat and any(np.size(side) > 1 for side in sides):
        order = np.argsort(_columns(domain))
        sides = [np.ravel(side)[order] if np.size(side) == len(order) else side for side in sides]
    lower, upper, kept = sides
    if kept.any() and not is_traced((lower, upper)):
        kept = np.ravel(kept) & (np.ravel(lower) != np.ravel(upper))  # never an equality
    return Constraint(fun, lower, upper, keep_feasible=kept), args


def differs_in_jax(fun: Callable[..., Any], domain: Domain) -> bool:
    """Whether a function that JAX can trace means something else in NumPy.

    That is so if it works in place, where JAX makes a copy, or reads past an end, which JAX allows.
    A function that can be traced takes the same steps at every point, so one call shows it.
    """
    found = []

    class Watched(np.ndarray):
        def sort(self, *args: Any, **options: Any) -> None:
            found.append(self)

        def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
            if array is self:  # it was the output, as in `view += 1`
                found.append(self)
            return super().__array_wrap__(array, context, scalar)

    point = domain.structure.unflatten(domain.inner_point())
    try:
        with np.errstate(all="ignore"):
            fun(jax.tree.map(lambda a: a.view(Watched) if np.ndim(a) else a, point))
    except Exception as error:  # any other shows that it is written for JAX
        return isinstance(error, IndexError)
    return bool(found)

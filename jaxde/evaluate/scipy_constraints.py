"""SciPy's ``NonlinearConstraint``, ``LinearConstraint`` and ``Bounds``, with SciPy's meaning."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.tracing import is_traced
from jaxde.core import checks
from jaxde.evaluate.constraints import Constraint
from jaxde.variables.bounds import Domain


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


def translated(given: Any, domain: Domain) -> tuple[Constraint, tuple[Any, ...]]:
    """The same constraint as ours, and the arguments of its function."""
    linear = hasattr(given, "A")
    fun = _linear if linear else getattr(given, "fun", _flat)
    if fun in (_linear, _flat) and domain.reordered:
        checks.warn(
            f"the columns of SciPy's {type(given).__name__} follow the sorted names of the "
            f"variables, {', '.join(domain.reordered)}, and not the order in which you wrote them. "
            "Write them in this order, or give the constraint as a function of the names"
        )
    kept = np.asarray(getattr(given, "keep_feasible", False), bool)
    if kept.any() and not is_traced((given.lb, given.ub)):
        kept = np.ravel(kept) & (np.ravel(given.lb) != np.ravel(given.ub))  # never an equality
    args = (dense(given.A, domain.structure.dim),) if linear else ()
    return Constraint(fun, given.lb, given.ub, keep_feasible=kept), args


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

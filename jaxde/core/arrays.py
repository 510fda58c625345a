"""The arrays in which an eager call hands back its result."""

from typing import Any, TypeVar

import jax

from jaxde.core import graphs
from jaxde.core.result import Result

T = TypeVar("T")


def placed(tree: T) -> T:
    """A pytree with JAX's arrays in place of NumPy's."""
    structure: Any
    plain, joined = graphs.split(tree)
    leaves, structure = jax.tree.flatten(plain)
    arrays = iter(jax.device_put([a for a in leaves if hasattr(a, "shape")]))
    return joined(structure.unflatten([next(arrays) if hasattr(a, "shape") else a for a in leaves]))


def on_device(result: Result, kept: bool) -> Result:
    """A result with JAX's arrays. Points that hold options are ``kept`` as they are."""
    found = placed(result.replace(x=None, population=None) if kept else result)
    return found.replace(x=result.x, population=result.population) if kept else found

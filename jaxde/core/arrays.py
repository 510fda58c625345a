"""The arrays in which an eager call hands back its result."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core.result import Result

T = TypeVar("T")


class Exact(np.ndarray):
    """NumPy's array, since JAX would round float64 while x64 is off.

    It also answers to JAX's own methods, which programs use on the results of version 0.1.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name) or name == "aval":
            raise AttributeError(name)
        return getattr(jnp.asarray(np.asarray(self)), name)

    def block_until_ready(self) -> "Exact":
        """It is."""
        return self

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def exact(result: Result) -> Result:
    """With such arrays. Named variables stay the scalars and options that they are."""
    named = isinstance(result.x, dict)
    numbers = result.replace(x=None, population=None) if named else result
    found = jax.tree.map(
        lambda a: np.asarray(a).view(Exact) if isinstance(a, np.ndarray | np.generic) else a,
        numbers,
    )
    return found.replace(x=result.x, population=result.population) if named else found


def placed(tree: T) -> T:
    """With JAX's arrays in place of NumPy's."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    arrays = iter(jax.device_put([a for a in leaves if hasattr(a, "shape")]))
    return structure.unflatten([next(arrays) if hasattr(a, "shape") else a for a in leaves])


def on_device(result: Result, kept: bool) -> Result:
    """The same for a result. If the points hold options, they are ``kept`` as they are."""
    found = placed(result.replace(x=None, population=None) if kept else result)
    return found.replace(x=result.x, population=result.population) if kept else found

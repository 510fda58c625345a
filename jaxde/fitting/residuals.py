"""A model and its data as an objective, and as residuals with a Jacobian."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.settings import Settings
from jaxde.backend.tracing import is_traced
from jaxde.core.pytrees import leaves_in_order
from jaxde.core.space import Space
from jaxde.core.types import PyTree
from jaxde.evaluate.host.callback import call_back
from jaxde.evaluate.host.function import Host
from jaxde.evaluate.host.simulation import Simulation
from jaxde.evaluate.traced.function import Traced
from jaxde.fitting.data import Data
from jaxde.local.levenberg_marquardt import Point
from jaxde.numerics.differences import neighbours, slopes
from jaxde.numerics.rows import rows
from jaxde.variables.structure import Structure


def residuals_of(model: Callable[..., Any], data: Data, xp: ModuleType) -> Callable[..., Any]:
    """``residuals(params, *args)``."""

    def residuals(params: PyTree, *args: Any) -> Any:
        x = data.x if xp is np else jax.tree.map(_for_jax, data.x)
        return data.residuals(model(params, x, *args), xp)

    return residuals


def _for_jax(leaf: object) -> Any:
    return (
        jnp.asarray(leaf) if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc" else leaf
    )


def _on_host(model: Host, data: Data, reduce: Callable[[Any], Any]) -> tuple[Host, tuple[Any, ...]]:
    """A host function of the residuals, and its leading args: the data, if JAX traces it."""
    held = None if is_traced(data) else data

    def fun(params: PyTree, *args: Any) -> Any:
        given, args = (held, args) if held else (args[0], args[1:])
        found = model.fun(params, given.x, *args)
        with np.errstate(all="ignore"):
            if model.vectorized:
                return np.array([reduce(given.residuals(row, np)) for row in found])
            return reduce(given.residuals(found, np))

    return dataclasses.replace(model, fun=fun), () if held else (data,)


def squares_of(model: Callable[..., Any], data: Data) -> tuple[Any, tuple[Any, ...]]:
    """The sum of squares as an objective, and the args that it needs before the user's."""
    if isinstance(model, Host):
        return _on_host(model, data, lambda residuals: float(residuals @ residuals))
    if not callable(model):
        raise TypeError(f"the model must be a function, model(params, x), not {model!r}")
    residuals = residuals_of(model, data, jnp)
    return lambda params, *args: jnp.sum(residuals(params, *args) ** 2), ()


class HostResiduals:
    """A host model's residuals at rows of points, in or outside a JAX transformation."""

    def __init__(
        self,
        model: Host,
        structure: Structure,
        data: Data,
        args: tuple[Any, ...],
        settings: Settings,
    ) -> None:
        fun, more = _on_host(model, data, lambda residuals: residuals)
        self.simulation = Simulation("model", fun, structure, (*more, *args), settings)
        self.simulation.tally.proven = True  # the search has already said what fails
        self.inputs = [leaf for leaf in leaves_in_order((*more, *args)) if is_traced(leaf)]
        self.count = data.y.size * (1 + np.iscomplexobj(data.y))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.simulation.close()

    def _rows(self, x: Array, *inputs: Any) -> np.ndarray:
        rows = self.simulation(np.asarray(x), inputs)
        return np.broadcast_to(rows, (len(x), self.count)).astype(x.dtype)

    def __call__(self, x: Array) -> Any:
        if not is_traced((x, self.inputs)):
            return jnp.asarray(self._rows(x))

        def once(*given: Any) -> np.ndarray:
            with self:  # inside JAX nothing comes later that could end the workers
                return self._rows(*given)

        kind = jax.ShapeDtypeStruct((len(x), self.count), x.dtype)
        return call_back(once, kind, x, *self.inputs)


def probed(traced: Traced) -> Callable[[Array], Point]:
    """Residuals with JAX's Jacobian."""

    def twice(x: Array) -> tuple[Array, Array]:
        return (traced(x[None])[0],) * 2

    def probe(x: Array) -> Point:
        derive = jax.jacrev if traced.program.reverse_only else jax.jacfwd
        jacobian, residuals = derive(twice, has_aux=True)(x)
        return Point(x, residuals, jacobian)

    return probe


def by_differences(
    residuals: Callable[[Array], Array], space: Space, held: Array
) -> Callable[[Array], Point]:
    """The same by central differences, which stay in the box."""

    def probe(x: Array) -> Point:
        size = jnp.where(jnp.abs(x) > 1e-6 * space.width, jnp.abs(x), 1e-3 * space.width)
        step = jnp.where(
            held, 0, float(jnp.finfo(x.dtype).eps) ** (1 / 3) * jnp.minimum(size, space.width)
        )
        above, below = jnp.minimum(x + step, space.upper), jnp.maximum(x - step, space.lower)
        n = len(x)
        around = (neighbours(x, beside, rows(n), n) for beside in (above, below))
        found = residuals(jnp.concatenate([x[None], *around]))
        return Point(x, found[0], slopes(found[1 : 1 + n] - found[1 + n :], above - below))

    return probe

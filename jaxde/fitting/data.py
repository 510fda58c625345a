"""The data of a fit: checked, and turned into residuals."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.tracing import is_traced
from jaxde.core import inputs


class Data(NamedTuple):
    """``y`` is NaN where a point is missing."""

    x: Any
    y: Any
    sigma: Any  # or None

    def residuals(self, found: Any, xp: ModuleType) -> Any:
        """``(found - y) / sigma`` as a vector of real numbers, with 0 for the missing points."""
        found = xp.asarray(np.ma.filled(found, np.nan) if np.ma.isMaskedArray(found) else found)
        if found.shape not in (self.y.shape, ()):
            raise ValueError(
                f"the model returned shape {found.shape}, but y has shape {self.y.shape}: give x "
                "and y one entry for each point, and return one value for each"
            )
        if xp.iscomplexobj(found) and not xp.iscomplexobj(self.y):
            raise ValueError("the model returned complex numbers, but y is real: make both alike")
        missing = xp.isnan(self.y)
        misses = xp.where(missing, 0, found - xp.where(missing, 0, self.y))
        misses = (
            misses if self.sigma is None else misses / xp.where(missing, 1, self.sigma)
        ).ravel()
        return xp.concatenate([misses.real, misses.imag]) if xp.iscomplexobj(misses) else misses

    def shaped(self, residuals: Any, xp: ModuleType) -> Any:
        """Those residuals in the form of ``y``."""
        if xp.iscomplexobj(self.y):
            residuals = residuals[: self.y.size] + 1j * residuals[self.y.size :]
        return xp.where(xp.isnan(self.y), np.nan, residuals.reshape(self.y.shape))

    def count(self, xp: ModuleType) -> Any:
        """The real numbers that are present."""
        return xp.sum(~xp.isnan(self.y)) * (1 + xp.iscomplexobj(self.y))


def _numbers(name: str, given: Any) -> Any:
    if is_traced(given):
        return jnp.asarray(given) * 1.0
    if hasattr(given, "to_numpy"):
        given = given.to_numpy(na_value=np.nan)
    if np.iscomplexobj(given):
        return np.ma.filled(np.ma.asarray(given), np.nan).astype(complex)
    if isinstance(given, list | tuple):
        given = [np.nan if entry is None else entry for entry in given]
    return inputs.reals(name, given)


def _abscissae(x: Array) -> Any:
    """Lists and columns become arrays. Anything else is the model's business."""
    if isinstance(x, dict):
        return {name: _abscissae(part) for name, part in x.items()}
    if hasattr(x, "columns"):
        return {name: _abscissae(x[name]) for name in x.columns}
    if isinstance(x, tuple) and not inputs.is_array(x):
        return tuple(map(_abscissae, x))
    listed = isinstance(x := inputs.materialised(x), list | tuple) or hasattr(x, "to_numpy")
    return (jnp if is_traced(x) else np).asarray(x) if listed else x


def checked(x: Any, y: Any, sigma: Any, parameters: int) -> Data:
    """The data as arrays. What is traced cannot be checked."""
    x, y = _abscissae(x), _numbers("y", inputs.materialised(y))
    shapes = [a.shape for a in jax.tree.leaves(x) if getattr(a, "ndim", 0)]
    if not y.ndim:
        raise ValueError("y must hold one value for each point, not a single number")
    if len(shapes) == 1 and not {y.size, *y.shape} & set(shapes[0]) and y.size % shapes[0][0]:
        raise ValueError(
            f"x has shape {shapes[0]} but y has shape {y.shape}: give them the same length"
        )
    if sigma is not None:
        sigma = _numbers("sigma", sigma)
        if sigma.shape not in ((), y.shape) or np.iscomplexobj(sigma):
            raise ValueError(
                f"sigma must be one real number, or one for each point, shape {y.shape}, not "
                f"shape {sigma.shape}"
            )
    if is_traced(y):
        present: Any = np.ones(y.shape, bool)
    else:
        present = ~np.isnan(y)
        if np.isinf(y).any():
            raise ValueError("y holds an infinite value: write NaN for a point that is missing")
        if (
            isinstance(x, np.ndarray)
            and x.shape[:1] == y.shape
            and x.dtype.kind == "f"
            and present.any()
        ):
            x = x.copy()  # a NaN there would spoil the gradient
            x[~present & np.isnan(x).reshape(len(x), -1).any(axis=1)] = x[present.argmax()]
    if sigma is not None and not is_traced(sigma):
        wrong = present & ~((sigma > 0) & np.isfinite(sigma))
        if wrong.any() and not (is_traced(y) and np.isnan(sigma).any()):
            raise ValueError(
                "sigma must be positive and finite, but is "
                f"{np.broadcast_to(sigma, y.shape)[wrong][0]:g} "
                f"at point {np.argmax(wrong)}: give that point's uncertainty, or set its y to NaN"
            )
    if (count := present.sum() * (1 + np.iscomplexobj(y))) < max(1, parameters):
        raise ValueError(
            f"y has {count} points, fewer than the {parameters} parameters: add data, or fix some "
            "parameters with low == high"
        )
    return Data(x, y, sigma)

"""The ``x`` of a fit: made into arrays, mended where it has holes, and handed to the model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend.tracing import is_traced
from jaxde.core import inputs
from jaxde.core.pytrees import leaves_in_order, map_in_order


def has_kind(leaf: object, kinds: str) -> bool:
    """Whether it is an array of one of NumPy's kinds."""
    return isinstance(leaf, np.ndarray | jax.Array) and getattr(leaf.dtype, "kind", "O") in kinds


def as_arrays(x: Any) -> Any:
    """Lists and columns become arrays of our own, with NaN for a hole. The rest is the model's."""
    if isinstance(x, dict):
        return {name: as_arrays(part) for name, part in x.items()}
    if hasattr(x, "columns"):
        return {name: as_arrays(x[name]) for name in x.columns}
    if isinstance(x, tuple) and not inputs.is_array(x):
        parts = map(as_arrays, x)
        return type(x)._make(parts) if hasattr(x, "_make") else tuple(parts)  # type: ignore[attr-defined]
    if is_traced(x := inputs.materialised(x)):
        return jnp.asarray(x) if isinstance(x, list | tuple) else x
    if not (isinstance(x, list | tuple | np.ndarray) or hasattr(x, "to_numpy")):
        return np.asarray(x) if has_kind(x, "biufc") else x
    if np.ma.is_masked(x) and has_kind(x, "iuf"):
        return np.ma.filled(x.astype(float), np.nan)
    array = np.array(x)
    holes = [a is None or repr(a) == "<NA>" for a in array.flat] if array.dtype == object else []
    if any(holes):
        return inputs.reals("x", np.where(np.reshape(holes, array.shape), np.nan, array))
    return array


def holes(x: Any, shape: tuple[int, ...], xp: Any) -> Any:
    """The points of a ``y`` of this shape at which ``x`` is NaN."""
    found = xp.zeros(shape, bool)
    for leaf in filter(lambda a: has_kind(a, "fc") and a.ndim, leaves_in_order(x)):
        nan = xp.isnan(leaf)
        if leaf.shape[: len(shape)] == shape:  # a row for each point
            found = found | nan.reshape(*shape, -1).any(axis=-1)
        elif leaf.shape[-len(shape) :] == shape:  # a column, as for SciPy
            found = found | nan.reshape(-1, *shape).any(axis=0)
        elif leaf.shape == shape[:1]:
            found = found | nan.reshape(-1, *[1] * (len(shape) - 1))
        elif leaf.shape == shape[-1:] or (leaf.ndim == len(shape) and 1 in leaf.shape):
            found = found | nan
    return found


def mended(x: Any, xp: Any) -> Any:
    """With some other entry in place of each NaN, which would spoil the derivatives."""

    def mend(leaf: Any) -> Any:
        if not (has_kind(leaf, "fc") and leaf.size):
            return leaf
        nan, axis = xp.isnan(leaf), int(np.argmax(leaf.shape)) if leaf.ndim else None
        if axis is None or (xp is np and not nan.any()):
            return leaf
        first = xp.take_along_axis(leaf, xp.argmin(nan, axis, keepdims=True), axis)
        return xp.where(nan, first, leaf)

    return map_in_order(mend, x)


def blur(x: Any, dtype: np.dtype) -> Any:
    """How far rounding to ``dtype`` moves a point, as a share of its variable's range."""
    found: list[Any] = [0.0]
    for leaf in filter(lambda a: has_kind(a, "iuf") and a.size > 1, leaves_in_order(x)):
        xp, axis = jnp if is_traced(leaf) else np, int(np.argmax(leaf.shape))
        if xp is np:
            error = np.abs(leaf.astype(dtype).astype(float) - leaf)
        else:
            error = jnp.abs(leaf.astype(dtype)) * jnp.finfo(dtype).eps / 2
        span = 1.0 * leaf.max(axis) - leaf.min(axis)
        found.append(xp.where(span > 0, error.max(axis) / xp.where(span > 0, span, 1), 0).max())
    return (jnp if is_traced(found) else np).asarray(found, dtype).max()


class Caller:
    """Calls ``model(params, x, *args)`` on a copy of ``x``, which the model may then write to.

    Whole numbers overflow in powers, so they arrive as floats; unless the model needs them whole.
    """

    def __init__(self, model: Callable[..., Any], xp: Any) -> None:
        self.model, self.on_host = model, xp is np
        self._whole: set[int] | None = None  # the leaves that stay so

    def _call(self, whole: set[int], params: Any, x: Any, args: tuple[Any, ...]) -> Any:
        places, xp = iter(range(len(leaves_in_order(x)))), np if self.on_host else jnp

        def copied(leaf: Any) -> Any:
            if next(places) not in whole and has_kind(leaf, "iu"):
                return xp.asarray(leaf.astype(float))
            return xp.array(leaf) if has_kind(leaf, "biufc") else leaf

        return self.model(params, map_in_order(copied, x), *args)

    def __call__(self, params: Any, x: Any, *args: Any) -> Any:
        whole = {i for i, leaf in enumerate(leaves_in_order(x)) if has_kind(leaf, "iu")}
        if self._whole is None and whole:
            if self.on_host:
                return self._tried(whole, params, x, args)
            # In a trace of its own, or the first would differ from the next by these attempts.
            jax.eval_shape(lambda: self._tried(whole, params, x, args) is None)
        return self._call(self._whole or set(), params, x, args)

    def _tried(self, whole: set[int], params: Any, x: Any, args: tuple[Any, ...]) -> Any:
        """The model's values, having found out which of these leaves it needs whole."""
        try:
            found, whole = self._call(set(), params, x, args), set()
        except (TypeError, IndexError, ValueError):
            found = self._call(whole, params, x, args)
        for place in sorted(whole) * (len(whole) > 1):
            try:
                found = self._call(whole - {place}, params, x, args)
            except (TypeError, IndexError, ValueError):
                continue
            whole = whole - {place}
        self._whole = whole
        return found


def is_real(value: object) -> bool:
    """Whether it is an array of floats, or one of NumPy's."""
    return has_kind(value, "f") or isinstance(value, np.floating)

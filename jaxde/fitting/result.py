"""What a fit returns."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde.backend.tracing import is_traced
from jaxde.core import plots
from jaxde.core.pytrees import Struct, static
from jaxde.core.result import Result, entries, shown
from jaxde.fitting.data import Data

LIMITED = (
    "float32 limits the precision of this fit. Turn on float64 with "
    'jax.config.update("jax_enable_x64", True), and give no float32 bounds'
)


class Fit(Struct):
    """The answer of ``jaxde.fit``. Printed, it is a table of values and errors.

    Attributes:
        params: the best parameters, in the structure of the bounds.
        stderr: their standard errors. NaN for a variable that is fixed, discrete or on a bound,
            and infinite for one that the data cannot determine.
        covariance: a matrix over the flattened parameters; a dict's come in the order of their
            sorted names. Without ``sigma`` it is scaled by rss / (points - parameters).
        residuals: ``(model - y) / sigma``, shaped like ``y``, and NaN where that is.
        rss: their sum of squares.
        result: that of the global search, which the last steps start from.
        limited: whether float32 limits the precision.

    >>> line = lambda p, x: p["slope"] * x
    >>> found = jaxde.fit(line, [1, 2, 3], [2.1, 3.9, 6.0], {"slope": (0, 9)})
    >>> round(float(found.params["slope"]), 3), round(float(found.stderr["slope"]), 3)
    (1.993, 0.026)
    """

    params: Any
    stderr: Any
    covariance: Array
    residuals: Array
    rss: Array
    result: Result
    limited: Array
    _data: Data  # its x is None unless that is one number for each point
    _model: Any = static()  # `_model.value(params, x)`

    def plot(self) -> Any:
        """Draw the data, the curve and the residuals.

        Returns:
            The Matplotlib figure.
        """
        if np.ndim(self.rss):
            raise ValueError(
                "these are several fits: pick one, as in jax.tree.map(lambda a: a[0], fits)"
            )
        x, y, sigma = jax.device_get(self._data)
        sigma = None if sigma is None else np.broadcast_to(sigma, y.shape).ravel()
        y, residuals = y.ravel(), np.ravel(self.residuals)
        places = np.arange(len(y)) if x is None else x
        order = np.argsort(places)
        curve = places[order], (y + residuals * (1 if sigma is None else sigma))[order]
        if x is not None and x.dtype.kind == "f":
            # Not every model takes other points than the data's. The curve then joins those.
            with contextlib.suppress(Exception):
                dense = np.linspace(np.nanmin(x), np.nanmax(x), 500, dtype=x.dtype)
                curve = dense, np.broadcast_to(self._model.value(self.params, dense), dense.shape)
        return plots.fitted(places, y, sigma, residuals, curve)

    def __repr__(self) -> str:
        if (
            is_traced(self)
            or not isinstance(self.rss, jax.Array | np.ndarray | np.generic)
            or self.rss.ndim
        ):
            return f"Fit(rss={self.rss!r}, ...)"
        rows, errors = {}, entries(jax.device_get(self.stderr))
        for name, value in entries(jax.device_get(self.params)).items():
            for (path, error), part in zip(*_leaves(errors[name], value), strict=True):
                for index in np.ndindex(np.shape(error)):
                    label = f"{name or 'params'}{jax.tree_util.keystr(path)}{list(index) or ''}"
                    known = "" if np.isnan(error[index]) else f" ± {error[index]:.3g}"
                    rows[label] = shown(part[index] if index else part) + known
        lines = [f"{label:<{max(map(len, rows))}}  {text}" for label, text in rows.items()]
        lines.append(f"rss {self.rss:.9g} from {np.sum(~np.isnan(self.residuals))} points")
        lines += [LIMITED] * bool(self.limited)
        return "Fit(\n" + "".join(f"  {line}\n" for line in lines) + ")"


def _leaves(errors: Any, values: Any) -> tuple[list[Any], list[Any]]:
    structure: Any
    found, structure = jax.tree.flatten_with_path(errors)
    return found, structure.flatten_up_to(values)

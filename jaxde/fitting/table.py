"""A fit in words."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxde.core.result import shown
from jaxde.fitting.abscissae import is_real
from jaxde.fitting.cautions import LIMITED
from jaxde.fitting.data import sets_of

if TYPE_CHECKING:
    from jaxde.fitting.result import Fit

_STRONG, _MOST_PAIRS = 0.8, 8  # correlations


def parameters(params: Any, stderr: Any, leading: int = 0) -> Iterator[tuple[str, Any, Any, Any]]:
    """For each flat one its name, the value and the errors of its leaf, and its index there."""
    errors, tree = jax.tree.flatten_with_path(stderr)
    for (path, error), value in zip(errors, tree.flatten_up_to(params), strict=True):  # type: ignore[attr-defined]
        if is_real(error):
            keys = [getattr(key, "key", None) for key in path] + [None]
            named = keys.index(None)
            name = ".".join(map(str, keys[:named])) or "params"
            for index in np.ndindex(error.shape[leading:]):
                label = f"{name}{jax.tree_util.keystr(path[named:])}{list(index) or ''}"
                yield label, value, error, index


def _correlations(names: list[str], correlation: np.ndarray) -> list[str]:
    pairs = [(a, b) for a, b in np.argwhere(np.abs(correlation) >= _STRONG) if a < b]
    pairs.sort(key=lambda pair: -abs(correlation[pair]))
    lines = [
        f"correlation of {names[a]} and {names[b]}: {correlation[a, b]:+.3f}" for a, b in pairs
    ]
    more = [f"and {len(lines) - _MOST_PAIRS} more above {_STRONG}"] * (len(lines) > _MOST_PAIRS)
    return lines[:_MOST_PAIRS] + more


def table(fit: "Fit") -> str:
    """Values and errors, the quality of the fit, and all that speaks against trusting it."""
    fit = jax.device_get(fit)
    rows = [
        (name, shown(value[index] if index else value), error[index])
        for name, value, error, index in parameters(fit.params, fit.stderr)
    ]
    names, on_bound = [row[0] for row in rows], fit._errors.on_bound
    lines = [
        f"{name:<{max(map(len, names))}}  {value}"
        + ("  (on a bound)" if held else "" if np.isnan(error) else f" ± {error:.3g}")
        for (name, value, error), held in zip(rows, on_bound, strict=True)
    ]
    count = sum(np.sum(~np.isnan(part)) for part in sets_of(fit.residuals).values())
    total = {"linear": "rss", "poisson": "deviance"}.get(fit._loss, f"{fit._loss} loss, rss")
    lines.append(f"{total} {fit.rss:.9g} from {count} points")
    if fit._data.sigma is not None or fit._loss == "poisson":
        lines[-1] += f", reduced χ² {fit.reduced_chi2:.3g}"
    lines += _correlations(names, np.asarray(fit.correlation))
    if on_bound.any():
        lines.append("The fit ends on a bound, which the errors take as fixed: check the bounds")
    if fit._errors.unknown.any() and not fit._cautions.texts():
        lines.append("A parameter has no error where the loss is far from quadratic, as at a kink")
    if any(np.isinf(row[2]) for row in rows):
        lines.append("The data cannot determine a parameter whose error is infinite")
    lines += [LIMITED] * bool(fit.limited) + fit._cautions.texts()
    return "Fit(\n" + "".join(f"  {line}\n" for line in lines) + ")"

"""The plots of a result and of a fit. Matplotlib is imported only when one is drawn."""

from typing import Any

import numpy as np


def convergence(history: dict[str, Any], axes: Any = None) -> Any:
    """The best feasible value so far, against the evaluations."""
    from matplotlib import pyplot

    axes = axes or pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1]
    values = np.where(history.get("violation", 0) > 0, np.nan, history["fun"])
    values = np.where(np.isnan(values), np.inf, values).reshape(-1, values.shape[-1])
    spent = np.median(history["nfev"].reshape(values.shape), axis=0)
    with np.errstate(invalid="ignore"):
        low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    (line,) = axes.plot(spent, middle, label=f"median of {len(values)} runs")
    if len(values) > 1:
        axes.fill_between(
            spent, low, high, color=line.get_color(), alpha=0.25, lw=0, label="quartiles"
        )
        axes.legend(frameon=False)
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    if len(positive) and finite.min() >= 0 and positive.max() > 100 * positive.min():
        axes.set_yscale("log")
        axes.set_ylim(bottom=positive.min() / 3)  # a run that reaches 0 leaves by the floor
    axes.set(xlabel="evaluations", ylabel="best value")
    axes.grid(alpha=0.25)
    return axes.figure


def fitted(x: np.ndarray, y: np.ndarray, sigma: Any, residuals: np.ndarray, curve: Any) -> Any:
    """Data and curve above, residuals below. ``curve`` is a pair of arrays, x and y."""
    from matplotlib import pyplot

    options = {"sharex": True, "height_ratios": [3, 1], "layout": "constrained"}
    figure, (top, bottom) = pyplot.subplots(2, figsize=(6, 4.4), **options)  # type: ignore[call-overload]
    parts: Any = (
        {" (real)": np.real, " (imaginary)": np.imag} if np.iscomplexobj(y) else {"": np.real}
    )
    for index, (name, part) in enumerate(parts.items()):
        dots = {"color": f"C{index}", "ms": 4, "alpha": 0.6}
        errors = None if sigma is None else np.abs(sigma)
        top.errorbar(x, part(y), errors, fmt=".", lw=0.7, label=f"data{name}", **dots)
        top.plot(curve[0], part(curve[1]), color="kr"[index], lw=1.3, label=f"fit{name}")
        bottom.plot(x, part(residuals), ".", **dots)
    bottom.axhline(0, color="k", lw=0.7)
    top.set_ylabel("y")
    top.legend(frameon=False)
    bottom.set(xlabel="x", ylabel="fit − data" if sigma is None else "(fit − data) / σ")
    return figure

"""The plots of a result, a fit and a front. Matplotlib is imported only when one is drawn."""

from typing import Any, NamedTuple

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


class Panel(NamedTuple):
    """One data set of a fit. The curve may have other places than the data, and no errors."""

    name: Any
    x: np.ndarray
    y: np.ndarray
    sigma: Any
    residuals: np.ndarray
    places: np.ndarray
    curve: np.ndarray
    errors: Any


def _draw(panel: Panel, top: Any, bottom: Any) -> None:
    parts: Any = {"": np.real}
    if np.iscomplexobj(panel.y):
        parts = {" (real)": np.real, " (imaginary)": np.imag}
    order = np.argsort(panel.places)
    for index, (name, part) in enumerate(parts.items()):
        dots, line = {"color": f"C{index}", "ms": 4, "alpha": 0.6}, {"color": "kr"[index]}
        top.errorbar(
            panel.x, part(panel.y), panel.sigma, fmt=".", lw=0.7, label=f"data{name}", **dots
        )
        places, curve = panel.places[order], part(panel.curve)[order]
        top.plot(places, curve, lw=1.3, label=f"fit{name}", **line)
        if panel.errors is not None:
            reach, label = 1.96 * part(panel.errors)[order], f"95% band{name}"
            top.fill_between(
                places, curve - reach, curve + reach, alpha=0.2, lw=0, label=label, **line
            )
        bottom.plot(panel.x, part(panel.residuals), ".", **dots)
    bottom.axhline(0, color="k", lw=0.7)
    top.set_ylabel("y" if panel.name is None else str(panel.name), parse_math=False)
    bottom.set(xlabel="x", ylabel="fit − data" if panel.sigma is None else "(fit − data) / σ")


def fitted(panels: list[Panel], counts: bool) -> Any:
    """For each data set the data and the curve, and below them the residuals."""
    from matplotlib import pyplot

    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = pyplot.figure(figsize=(2 + 4 * columns, 4.4 * rows), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        top = figure.add_subplot(grid[2 * row, column])
        _draw(panel, top, bottom := figure.add_subplot(grid[2 * row + 1, column], sharex=top))
        top.tick_params(labelbottom=False)
        if counts:
            bottom.set_ylabel("deviance\nresidual")
    figure.axes[0].legend(frameon=False)
    return figure


def _parallel(runs: list[np.ndarray], labels: list[str], axes: Any) -> None:
    """A line for each point. Each objective's axis spans its own range."""
    every, places = np.concatenate(runs), np.arange(len(labels))
    low, high = (every.min(0), every.max(0)) if len(every) else (0 * places, 0 * places + 1)
    for index, values in enumerate(runs):
        shares = (values - low) / np.where(high > low, high - low, 1)
        axes.plot(places, shares.T, color=f"C{index}", alpha=0.35, lw=0.9)
    for place, ends in enumerate(zip(low, high, strict=True)):
        axes.plot([place, place], [0, 1], color="k", lw=0.8)
        for height, end in zip((-0.05, 1.05), ends, strict=True):
            axes.text(place, height, f"{end:.3g}", ha="center", va="center", size="small")
    axes.set_xticks(places, labels, parse_math=False)
    axes.set(yticks=[], ylim=(-0.1, 1.1), frame_on=False)


def fronts(runs: list[np.ndarray], labels: list[str], axes: Any = None) -> Any:
    """The values of each run's front. On flat axes a third objective is the colour."""
    from matplotlib import pyplot

    kind = {"projection": "3d"} if len(labels) == 3 else {}
    axes = axes or pyplot.subplots(figsize=(6, 4.2), layout="constrained", subplot_kw=kind)[1]
    if len(labels) > 3:
        _parallel(runs, labels, axes)
        return axes.figure
    axes.set_xlabel(labels[0], parse_math=False)
    axes.set_ylabel(labels[1], parse_math=False)
    axes.grid(alpha=0.25)
    if len(labels) == 3 and axes.name != "3d":
        first, second, third = np.concatenate(runs).T
        dots = axes.scatter(first, second, c=third, s=14)
        axes.figure.colorbar(dots, ax=axes).set_label(labels[2], parse_math=False)
        return axes.figure
    for values in runs:
        axes.scatter(*values.T, s=14)
    if len(labels) == 3:
        axes.set_zlabel(labels[2], parse_math=False)
        axes.view_init(25, 35)
        axes.set_box_aspect(None, zoom=0.85)  # or the last label is cut off
    return axes.figure

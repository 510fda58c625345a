"""Convergence and parameter plots."""

import io
from collections.abc import Iterator
from typing import Any

import matplotlib.figure
import matplotlib.lines
import numpy as np

from jaxde.study.cells import Outcome
from jaxde.study.document import Figure, shown
from jaxde.study.statistics import Grid, labels

_COLUMNS = 4
_STYLES = ("-", "--", ":")


def _plain(text: str) -> str:
    return shown(text).replace("$", r"\$")  # or matplotlib reads it as a formula


def _look(index: int) -> dict[str, Any]:
    return {"color": f"C{index % 10}", "linestyle": _STYLES[index // 10 % 3], "linewidth": 1.3}


def _panels(figure: Any, titles: list[str]) -> Iterator[Any]:
    columns = min(_COLUMNS, len(titles))
    rows = -(-len(titles) // columns)
    figure.set_size_inches(max(6, 3.2 * columns), 2.5 * rows + 0.9)
    for index, title in enumerate(titles):
        axes = figure.add_subplot(rows, columns, index + 1)
        axes.set_title(_plain(title), fontsize=10)
        axes.set_xlabel("evaluations", fontsize=9)
        axes.ticklabel_format(axis="x", style="sci", scilimits=(0, 4))
        axes.tick_params(labelsize=8)
        axes.xaxis.get_offset_text().set_fontsize(8)
        axes.grid(alpha=0.25)
        yield axes


def _finish(figure: Any, title: str, names: list[str]) -> Figure:
    lines = [matplotlib.lines.Line2D([], [], **_look(i)) for i in range(len(names))]
    figure.legend(
        lines,
        map(_plain, names),
        loc="outside lower center",
        ncols=min(5, len(names)),
        frameon=False,
    )
    figure.suptitle(_plain(title), fontsize=11)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return Figure(title, buffer.getvalue())


def convergence(grid: Grid, centre: str = "median") -> Figure:
    """The error against evaluations, with the band between the quartiles."""
    figure = matplotlib.figure.Figure(layout="constrained")
    for axes, row in zip(_panels(figure, list(grid)), grid.values(), strict=True):
        names = centre, "q25", "q75"
        values = np.concatenate([o.curves[name] for o in row.values() for name in names])
        positive = values[np.isfinite(values) & (values > 0)]
        # A log axis cannot show 0, so a curve that gets there runs along the bottom.
        signed = np.any(values < -1e-5 * positive.max(initial=0)) or not positive.size
        floor = -np.inf if signed else max(positive.min() / 10, 1e-290)
        for index, outcome in enumerate(row.values()):
            line, low, high = (np.maximum(outcome.curves[name], floor) for name in names)
            axes.plot(outcome.curves["nfev"], line, **_look(index))
            axes.fill_between(
                outcome.curves["nfev"], low, high, color=f"C{index % 10}", alpha=0.18, lw=0
            )
        axes.set_yscale("linear" if signed else "log")
        axes.tick_params(which="minor", labelsize=8)
        axes.set_ylabel("error", fontsize=9)
    return _finish(figure, f"Convergence: {centre.replace('_', ' ')} and quartiles", labels(grid))


def parameters(label: str, outcomes: dict[str, Outcome]) -> Figure:
    """One algorithm's adaptive parameters, with a line for each problem."""
    figure = matplotlib.figure.Figure(layout="constrained")
    names = list(next(iter(outcomes.values())).parameters)
    for axes, name in zip(_panels(figure, names), names, strict=True):
        for index, outcome in enumerate(outcomes.values()):
            low, middle, high = outcome.parameters[name]
            axes.plot(outcome.curves["nfev"], middle, **_look(index))
            axes.fill_between(
                outcome.curves["nfev"], low, high, color=f"C{index % 10}", alpha=0.18, lw=0
            )
    return _finish(figure, f"Parameters of {label}: median and quartiles", list(outcomes))


def all_parameters(grid: Grid, only: Any = None) -> list[Figure]:
    """The same for every algorithm that adapts anything."""
    columns = {label: {name: row[label] for name, row in grid.items()} for label in labels(grid)}
    return [
        parameters(label, column)
        for label, column in columns.items()
        if next(iter(column.values())).parameters and (only is None or label in only)
    ]

"""A study's figures: convergence, targets reached, ranks, and adaptive parameters."""

import io
from collections.abc import Iterator
from typing import Any

import matplotlib.figure
import matplotlib.lines
import matplotlib.ticker
import numpy as np

from jaxde.study.cells import TARGETS, Outcome
from jaxde.study.document import Figure, shown
from jaxde.study.ranks import Ranks
from jaxde.study.statistics import Grid, labels

_COLUMNS = 4
_STYLES = ("-", "--", ":")
_MOST_BANDS = 6  # lines in a panel. With more, their bands would hide them
_CODES = ("search",)  # a number that names something, and so has no quartiles
_REMARK = {"fontsize": 8, "color": "0.4", "va": "bottom", "ha": "right"}
# Without a date, the same study gives the same files.
_FORMATS = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


def _plain(text: str) -> str:
    return shown(text).replace("$", r"\$")  # or matplotlib reads it as a formula


def _look(index: int) -> dict[str, Any]:
    return {"color": f"C{index % 10}", "linestyle": _STYLES[index // 10 % 3], "linewidth": 1.3}


def _panels(figure: Any, titles: list[str]) -> Iterator[Any]:
    columns = min(_COLUMNS, len(titles))
    rows = -(-len(titles) // columns)
    figure.set_size_inches(max(6, 3.2 * columns), 2.6 * rows + 0.5)
    for index, title in enumerate(titles):
        axes = figure.add_subplot(rows, columns, index + 1)
        axes.set_title(_plain(title), fontsize=10, wrap=True)
        axes.set_xlabel("evaluations", fontsize=9)
        axes.xaxis.set_major_formatter(matplotlib.ticker.EngFormatter(sep=""))
        axes.tick_params(which="both", labelsize=8)
        axes.grid(alpha=0.25)
        yield axes


def _finish(figure: Any, title: str, names: list[str]) -> Figure:
    lines = [matplotlib.lines.Line2D([], [], **_look(i)) for i in range(len(names))]
    each = 0.7 + 0.08 * max(map(len, names))  # inches
    columns = max(1, min(len(names), int(figure.get_figwidth() / each)))
    figure.set_figheight(figure.get_figheight() + 0.25 * -(-len(names) // columns) + 0.15)
    # A label that begins with an underscore would be left out.
    legend = figure.legend(lines, ["-"] * len(names), loc="outside lower center", ncols=columns)
    legend.set_frame_on(False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(_plain(name))
    return _saved(figure, title)


def _saved(figure: Any, title: str) -> Figure:
    figure.suptitle(_plain(title), fontsize=11)
    files = {}
    with matplotlib.rc_context({"svg.hashsalt": "jaxde", "pdf.fonttype": 42}):
        for kind, metadata in _FORMATS.items():
            figure.savefig(buffer := io.BytesIO(), format=kind, dpi=120, metadata=metadata)
            figure.set_layout_engine("none")  # once is enough, and it takes most of the time
            files[kind] = buffer.getvalue()
    return Figure(title, files)


def _draw(axes: Any, series: list[tuple[np.ndarray, Any]]) -> None:
    """For each line its evaluations, and then its lower edge, itself and its upper edge."""
    for index, (spent, (low, middle, high)) in enumerate(series):
        axes.plot(spent, middle, **_look(index))
        if len(series) <= _MOST_BANDS:
            axes.fill_between(spent, low, high, color=f"C{index}", alpha=0.18, lw=0)


def _with_bands(count: int) -> str:
    return " and quartiles" * (count <= _MOST_BANDS)


def convergence(grid: Grid, centre: str = "median") -> Figure:
    """The error against evaluations, down to the floor if there is one."""
    figure = matplotlib.figure.Figure(layout="constrained")
    for axes, row in zip(_panels(figure, list(grid)), grid.values(), strict=True):
        curves = [np.array([o.curves[k] for k in ("q25", centre, "q75")]) for o in row.values()]
        values, floor = np.hstack(curves), next(iter(row.values())).floor
        positive = values[np.isfinite(values) & (values > 0)]
        if floor > 0:
            axes.axhline(floor, color="0.4", linestyle=":", linewidth=0.8)
            axes.annotate("accuracy", (0.98, floor), xycoords=("axes fraction", "data"), **_REMARK)
        elif positive.size and not np.any(values < -1e-5 * positive.max()):
            floor = max(positive.min() / 10, 1e-290)  # a log axis cannot show 0
        else:
            floor = -np.inf
        spent = [outcome.curves["nfev"] for outcome in row.values()]
        _draw(axes, [(x, np.maximum(a, floor)) for x, a in zip(spent, curves, strict=True)])
        axes.set_yscale("log" if floor > 0 else "linear")
        axes.set_ylabel("error", fontsize=9)
    title = f"Convergence: {centre.replace('_', ' ')}{_with_bands(len(labels(grid)))}"
    return _finish(figure, title, labels(grid))


def targets(grid: Grid) -> list[Figure]:
    """The share of runs and targets reached; nothing if a stored cell is too old to know it."""
    outcomes = [outcome for row in grid.values() for outcome in row.values()]
    if any("targets" not in outcome.curves for outcome in outcomes):
        return []
    marks = np.unique(np.concatenate([outcome.curves["nfev"] for outcome in outcomes]))

    def share(outcome: Outcome) -> np.ndarray:
        passed = np.searchsorted(outcome.curves["nfev"], marks, "right")
        return np.append(0, outcome.curves["targets"])[passed]

    panels = [(name, np.array([*map(share, row.values())])) for name, row in grid.items()]
    if len(panels) > 1:
        panels.insert(0, ("all problems", np.mean([shares for _, shares in panels], axis=0)))
    figure = matplotlib.figure.Figure(layout="constrained")
    for axes, (_, shares) in zip(_panels(figure, [a for a, _ in panels]), panels, strict=True):
        for index, line in enumerate(shares):
            axes.step(marks, line, where="post", **_look(index))
        axes.set(xscale="log", ylim=(-0.02, 1.02))
        axes.set_ylabel("share reached", fontsize=9)
    title = f"Targets reached: {TARGETS} errors down to the accuracy, over all runs"
    return [_finish(figure, title, labels(grid))]


def critical_difference(ranks: Ranks) -> Figure:
    """Demšar's diagram: the mean ranks on a line, with bars over those that do not differ."""
    order, groups, count = np.argsort(ranks.means, kind="stable"), ranks.groups(), len(ranks.names)
    depth = len(groups) / 2 + (count + 1) // 2
    figure = matplotlib.figure.Figure((7, 1.4 + 0.25 * depth), layout="constrained")
    axes = figure.add_subplot(xlim=(0.8, count + 0.2), ylim=(depth + 0.5, 0), yticks=[])
    axes.xaxis.tick_top()
    axes.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(integer=True))
    axes.spines[["left", "right", "bottom"]].set_visible(False)
    for place, index in enumerate(order):
        is_left, mean = 2 * place < count, ranks.means[index]
        row = len(groups) / 2 + 1 + (place if is_left else count - 1 - place)
        edge, side = (0.8, "right") if is_left else (count + 0.2, "left")
        axes.plot([mean, mean, edge], [0, row, row], color="0.3", linewidth=0.9)
        text = f" {_plain(ranks.names[index])} ({mean:.2f}) "
        axes.text(edge, row, text, ha=side, va="center", fontsize=9)
    for row, ends in enumerate(groups, 1):
        axes.plot(ends, [row / 2] * 2, color="C0", linewidth=4, solid_capstyle="round")
    title = f"Critical difference: {ranks.critical_difference:.2f} in mean rank"
    return _saved(figure, f"{title}; a bar joins those that do not differ")


def _parameters(label: str, outcomes: dict[str, Outcome], names: list[str]) -> Figure:
    figure = matplotlib.figure.Figure(layout="constrained")
    for axes, name in zip(_panels(figure, names), names, strict=True):
        blank = np.full((3, len(next(iter(outcomes.values())).curves["nfev"])), np.nan)
        _draw(axes, [(o.curves["nfev"], o.parameters.get(name, blank)) for o in outcomes.values()])
    title = f"Parameters of {label}: median{_with_bands(len(outcomes))}"
    return _finish(figure, title, list(outcomes))


def all_parameters(grid: Grid, only: Any = None) -> list[Figure]:
    """For every algorithm that adapts any, its parameters, with a line for each problem."""
    figures = []
    for label in (label for label in labels(grid) if only is None or label in only):
        column = {name: row[label] for name, row in grid.items()}
        names = dict.fromkeys(k for o in column.values() for k in o.parameters if k not in _CODES)
        figures += [_parameters(label, column, list(names))] if names else []
    return figures

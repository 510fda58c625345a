"""A front as columns, and as text."""

from collections.abc import Container
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxde.core.result import entries, shown

if TYPE_CHECKING:
    from jaxde.core.front import Front

_ROWS, _VARIABLES = 7, 6  # that are printed


def labels(names: tuple[Any, ...] | None, count: int) -> list[str]:
    """The labels of the objectives, in a table or a plot."""
    return [str(name) for name in names or (f"f[{index}]" for index in range(count))]


def unused(name: str, prefix: str, taken: Container[str]) -> str:
    """The name of a column, with a prefix if another has it already."""
    while name in taken:
        name = prefix + name
    return name


def columns(front: "Front") -> dict[str, Any]:
    """The objectives, the variables and the run, at the rows that count."""
    mask = np.asarray(front.mask)
    values = np.asarray(front.values)[mask]
    found = dict(zip(labels(front.names, values.shape[1]), values.T, strict=True))
    runs = np.arange(mask[..., :1].size).repeat(mask.shape[-1])[mask.ravel()]
    found |= {unused("run", "search.", found): runs} if mask.ndim > 1 else {}
    for name, part in entries(front.x).items():
        for path, leaf in jax.tree.leaves_with_path(part):
            if getattr(leaf, "shape", ())[: mask.ndim] != mask.shape:
                continue  # such as a model's activation function
            rows, stem = np.asarray(leaf)[mask], (name or "x") + jax.tree_util.keystr(path)
            for index in np.ndindex(rows.shape[1:]):
                label = f"{stem}{list(index) or ''}"
                found[unused(label, "x.", found)] = rows[(slice(None), *index)]
    return found


def _cell(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, float | np.floating) else shown(value)


def text(front: "Front") -> str:
    """Some evenly spaced rows."""
    from tabulate import tabulate

    found, counts = columns(front), np.sum(np.asarray(front.mask), axis=-1)
    kept = list(found)[: front.values.shape[-1] + _VARIABLES]
    total, more = int(counts.sum()), ["..."] * (len(kept) < len(found))
    picked = np.linspace(0, total - 1, min(total, _ROWS)).round().astype(int)
    rows = [[row, *(_cell(found[name][row]) for name in kept), *more] for row in picked]
    header = ["", *(" ".join(name.split()) for name in kept), *more]
    table = tabulate(rows, header, "plain", stralign="right", disable_numparse=True)
    title = f"{total} point" + "s" * (total != 1) + f" in {counts.size} runs" * bool(counts.ndim)
    title += f" from {int(np.sum(np.asarray(front.nfev))):,} evaluations"
    lines = [title, *table.splitlines() * bool(total), *dict.fromkeys(np.ravel(front.message))]
    return "Front(\n" + "".join(f"  {line}\n" for line in lines) + ")"

"""Points and values as tables and people give them: rows of pandas or of a CSV file, and text."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxde.core import inputs
from jaxde.variables.columns import columns
from jaxde.variables.options import is_blank
from jaxde.variables.structure import Structure

_OF_LOG = "value", "violation", "seconds", "error"  # the columns of a campaign's log


def as_numbers(given: Any) -> Any:
    """Text as the number or the vector that it spells, and an empty cell as NaN."""
    if isinstance(given, np.ndarray) and given.dtype.kind in "OU":
        given = given.tolist()
    if isinstance(given, list | tuple):
        return [as_numbers(entry) for entry in given]
    if np.ndim(given) == 0 and is_blank(given):
        return math.nan
    if not isinstance(given, str):
        return given
    try:
        if (text := given.strip()).startswith(("[", "(")):
            return [float(part) for part in re.findall(r"[^][(),\s]+", text)]
        return float(text)
    except ValueError:  # it is refused later, by the name of its variable
        return given


def _spelling(label: object) -> str:
    return str(label).strip("\ufeff \t").casefold()


def _relabelled(row: dict[Any, Any], wanted: list[Any]) -> dict[Any, Any]:
    """With each label spelt as wanted, where only one fits."""
    found = dict(row)
    for name in set(wanted) - row.keys():
        fitting = [a for a in found if a not in wanted and _spelling(a) == _spelling(name)]
        if len(fitting) == 1 and [*map(_spelling, wanted)].count(_spelling(name)) == 1:
            found[name] = found.pop(fitting[0])
    return found


def _from_columns(structure: Structure, cells: list[Any]) -> Any:
    """The point that has these flat entries."""
    ends = np.cumsum([0, *map(math.prod, structure.shapes)])
    leaves = [
        np.reshape(as_numbers(cells[start:end]), shape) if shape else cells[start]
        for start, end, shape in zip(ends, ends[1:], structure.shapes, strict=False)
    ]
    return structure.tree.unflatten(leaves)


def _from_row(structure: Structure, row: dict[Any, Any], is_table: bool) -> Any:
    """A table's row may have other columns too, such as the result. A dict may not."""
    flat = [*columns(structure, np.zeros((1, structure.dim)), dict.fromkeys(_OF_LOG))][
        : structure.dim
    ]
    top = structure.tree.unflatten([0] * len(structure.shapes))
    wanted = [*top] if isinstance(top, dict) else flat
    for names in flat, wanted:
        if (found := _relabelled(row, names)).keys() >= set(names):
            wanted = names
            break
    if not isinstance(top, dict) and not found.keys() & set(flat):  # so the labels are not ours
        places = sorted(row) if row.keys() == set(range(len(row))) else row
        return [row[label] for label in places if label != "Index"]
    for name in () if is_table else found.keys() - {*wanted, *_OF_LOG}:
        raise ValueError(f"unknown variable {name!r}: the point must give {wanted}")
    for name in set(wanted) - found.keys():
        raise ValueError(f"the point gives no value for the variable {name!r}")
    if wanted is flat:
        return _from_columns(structure, [found[name] for name in flat])
    return {name: found[name] for name in wanted}


def as_point(structure: Structure, point: Any) -> Any:
    """The point in the structure of the bounds, with numbers where those are due."""
    if hasattr(point, "columns") and len(point) == 1:
        point = point.astype(object).iloc[0]
    is_flat = structure.is_vector or isinstance(
        structure.tree.unflatten([0] * len(structure.shapes)), dict
    )
    if is_flat and (row := inputs.by_label(point)) is not None:
        point = _from_row(structure, row, not isinstance(point, Mapping))
    if structure.is_vector:
        return as_numbers(point)
    try:
        leaves = structure.tree.flatten_up_to(point)
    except (ValueError, TypeError):  # it is refused later, with the structure that is due
        return point
    kinds = structure.kinds or [None] * len(leaves)
    pairs = zip(kinds, leaves, strict=True)
    return structure.tree.unflatten(
        [a if kind and kind.options else as_numbers(a) for kind, a in pairs]
    )

"""Evaluated points as a table: a dict of columns, such as ``pandas.DataFrame`` takes."""

from typing import Any

import jax
import numpy as np

from jaxde.core.tables import unused
from jaxde.variables.structure import Structure


def columns(structure: Structure, x: np.ndarray, others: dict[str, Any]) -> dict[str, Any]:
    """Each variable by name, and then the others. A variable of the same name gets ``x.`` first."""
    found, leaves = {}, structure.leaves(np.asarray(x), given=True)
    if structure.kinds:
        names = [kind.name[1:-1] for kind in structure.kinds]
    else:
        paths = jax.tree.leaves_with_path(structure.each(np.zeros(structure.dim)))
        names = [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in paths]
    taken = set(others)
    for name, leaf in zip(names, leaves, strict=False):
        for index in np.ndindex(leaf.shape[1:]):
            label = f"{name}{list(index) or ''}"
            taken.add(label := unused(label, "x.", taken))
            found[label] = leaf[(slice(None), *index)]
    return found | others


def described(error: BaseException | None) -> str | None:
    """For the column ``error``."""
    return None if error is None else f"{type(error).__name__}: {error}"

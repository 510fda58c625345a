"""An objective in this process gets the options themselves. What it edits is put right again."""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxde.variables.kinds import is_editable
from jaxde.variables.structure import Structure


def _restore(option: Any, before: Any) -> None:
    if isinstance(option, list | bytearray):
        option[:] = before
    elif isinstance(option, np.ndarray):
        option[...] = before
    elif isinstance(option, dict | set):
        option.clear()
        option.update(before)
    else:
        _restore(vars(option), vars(before))


def lending(fun: Callable[..., Any], structure: Structure) -> Callable[..., Any] | None:
    """``fun`` of one point, after which its options are as they were; None if none can change."""
    if not any(is_editable(option) for kind in structure.kinds for option in kind.options or ()):
        return None

    def call(point: Any, *args: Any) -> Any:
        kept = []
        for kind, option in zip(structure.kinds, structure.tree.flatten_up_to(point), strict=True):
            with contextlib.suppress(Exception):  # what cannot be pickled is the user's affair
                if kind.options and is_editable(option):
                    kept.append((option, pickle.dumps(option)))
        try:
            return fun(point, *args)
        finally:
            for option, before in kept:
                with contextlib.suppress(Exception):
                    if pickle.dumps(option) != before:
                        _restore(option, pickle.loads(before))

    return call

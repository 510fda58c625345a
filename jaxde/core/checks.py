"""Checks of users' input, each with an error that names the cause."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxde.core.struct import is_traced


def known(kind: str, name: Any, options: Iterable[str]) -> str:
    """Return the option that ``name`` spells, in any letter case."""
    spelled = {option.lower().replace("_", "-"): option for option in options}
    wanted = str(name).strip().lower().replace("_", "-")
    if wanted in spelled:
        return spelled[wanted]
    nearest = difflib.get_close_matches(wanted, spelled, n=1, cutoff=0.5)
    hint = f"did you mean {spelled[nearest[0]]!r}?" if nearest else ""
    if not nearest or len(spelled) <= 8:
        hint += f" choose from {', '.join(spelled.values())}"
    raise ValueError(f"unknown {kind} {name!r}: {hint.strip()}")


def count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an int. Whole floats such as 3e5 are welcome."""
    if is_traced(value):
        raise TypeError(f"{name} decides shapes, so it cannot be traced: pass a Python int")
    if getattr(value, "shape", None) == ():
        value = value.item()
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and math.isfinite(value) and value == int(value) and value >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def within(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> None:
    """Refuse anything but one number in [low, high]. A traced value cannot be checked."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.shape != () or array.dtype.kind not in "iuf" or not low <= array <= high:
        raise ValueError(f"{name} must be a number in [{low:g}, {high:g}], not {value!r}")

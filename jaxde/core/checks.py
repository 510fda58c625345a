"""Checks of users' input, each with an error that names the cause."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxde.backend.tracing import is_traced

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]


def warn(text: str) -> None:
    """Warn at the line of the user's code that called us."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, UserWarning, stacklevel=level)


def known(kind: str, name: object, options: Iterable[str]) -> str:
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


def within(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> None:
    """Refuse anything but one number in [low, high]. A traced value cannot be checked."""
    if is_traced(value):
        return
    array = np.asarray(value)
    real = array.dtype.kind in "iuf" or jnp.issubdtype(array.dtype, jnp.floating)
    if array.shape != () or not real or not low <= float(array) <= high:
        raise ValueError(f"{name} must be a number in [{low:g}, {high:g}], not {value!r}")

"""Checks of users' input, each with an error that names the cause."""

import contextlib
import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import CodeType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend.tracing import is_traced

# Our own code, and what stands between its frames.
_PASSED = (
    *(
        str(Path(file).parent / "_")[:-1]
        for file in (Path(__file__).parent, jax.__file__, np.__file__)
    ),
    contextlib.__file__,
)


def _is_passed(code: CodeType) -> bool:
    made = code.co_filename == "<string>" and code.co_name == "__init__"  # by a dataclass
    return made or code.co_filename.startswith(_PASSED)


def warn(text: str) -> None:
    """Warn at the line of the user's code that called us."""
    frame, level = sys._getframe(), 1
    while frame.f_back and _is_passed(frame.f_code):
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

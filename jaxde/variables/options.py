"""Telling which option of a ``Choice`` a value stands for, after a copy, a file or a person."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxde.backend.tracing import is_traced
from jaxde.core import contents

_NEAR = 1e-5  # relative: what six digits leave of a number
# What pandas reads as a missing value.
_BLANKS = {"", "None", "NA", "N/A", "n/a", "<NA>", "#N/A", "NULL", "null", "NaN", "nan"}


def _plain(value: Any) -> Any:
    is_array = isinstance(value, np.generic | np.ndarray | jax.Array) and not is_traced(value)
    return value.tolist() if is_array else value


def _shown(option: Any) -> str:
    if hasattr(option := _plain(option), "__name__"):
        return f"{getattr(option, '__module__', '')}.{option.__name__}"
    return repr(option)


def label(option: object) -> str:
    """Text for an option that is the same in any process. Two options may share it."""
    return type(option).__name__ if " at 0x" in (text := _shown(option)) else text


def is_blank(value: Any) -> bool:
    """Whether it is what a table makes of an empty cell."""
    return str(_plain(value)).strip() in _BLANKS


def _number(value: Any) -> float:
    """NaN if it is none."""
    try:
        return float(_plain(value))
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _is_copy(option: Any, value: Any) -> bool:
    if label(option) != label(value):
        return False
    is_literal = isinstance(_plain(option), str | numbers.Number | None)
    return is_literal or contents.digest(_plain(option)) == contents.digest(_plain(value))


def _nearest(options: Sequence[Any], value: Any) -> list[int]:
    """The numbers or arrays that the value could be with digits lost, unless one is far nearer."""
    try:
        given = np.asarray(_number(value) if isinstance(value, str) else _plain(value))
    except ValueError:  # its parts differ in length
        return []
    if given.dtype.kind not in "biuf" or not given.size:
        return []
    gaps, near = {}, []
    for place, option in enumerate(options):
        own = np.asarray(_plain(option) if hasattr(option, "ndim") else _number(option))
        if own.shape == given.shape and own.dtype.kind in "biuf" and np.isfinite(own).all():
            gaps[place] = np.abs(own.astype(float) - given).max()
            near += [place] * np.allclose(1.0 * given, 1.0 * own, _NEAR, 0)
    least = min((gaps[place] for place in near), default=-1)
    return [place for place, gap in gaps.items() if gap <= 4 * least]


def matching(options: Sequence[Any], value: Any) -> list[int]:
    """The places of the options that fit the value, by the strictest test that any passes."""
    is_text = isinstance(value, str | bool | np.bool_)
    tests: list[Callable[[Any], bool]] = [lambda a: a is value, lambda a: _is_copy(a, value)]
    for same in tests:
        if places := [place for place, option in enumerate(options) if same(option)]:
            # Equal options serve alike, unless nothing but their identity tells them apart.
            return places if type(value) is object and same is tests[1] else places[:1]
    # A name is enough, unless it is only that of a lambda or of an object's type.
    is_named = "<lambda>" not in (name := label(value)) and name == _shown(value)
    tests = [
        lambda a: is_named and label(a) == name,
        lambda a: is_text and str(_plain(a)).strip() == str(value).strip(),
        lambda a: is_text and str(_plain(a)).strip().casefold() == str(value).strip().casefold(),
        lambda a: not is_text and is_blank(value) and is_blank(a),
        lambda a: isinstance(value, str) and not value.strip() and a is None,
    ]
    for same in tests:
        if places := [place for place, option in enumerate(options) if same(option)]:
            return places
    return _nearest(options, value)

"""Evaluating a batch a few points at a time, so that it fits in memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxde.core import capacity
from jaxde.numerics.rows import take

T = TypeVar("T")

_LIVE = 3  # arrays as large as a function's largest, that are guessed to be held at once
_SHARE = 8  # of the memory, for one run's batch: several runs may go on at once


def height(n: int, chunk: int | None) -> int:
    """The rows of each of the fewest equal chunks that hold ``n``."""
    return n if chunk is None else -(-n // -(-n // chunk))


def in_chunks(fun: Callable[..., T], chunk: int | None, *arrays: Any) -> T:
    """``fun(*arrays)``, which must treat each row by itself. The last chunk may repeat a row."""
    n = len(arrays[0])
    if (size := height(n, chunk)) == n:
        return fun(*arrays)
    index = np.minimum(np.arange(-(-n // size) * size, dtype=np.int32), n - 1).reshape(-1, size)
    found = lax.map(lambda some: fun(*take(arrays, some)), index)
    return jax.tree.map(lambda a: a.reshape(index.size, *a.shape[2:])[:n], found)


def fitting(entries: int, itemsize: int, rows: int) -> int | None:
    """A chunk for a function whose largest array has so many entries a point; None for no need."""
    each = _LIVE * entries * itemsize
    if each * rows <= capacity.HARMLESS or each * rows <= (room := capacity.memory() // _SHARE):
        return None
    # A power of two, or each call would compile anew as the free memory drifts.
    return 1 << max(0, (room // each).bit_length() - 1)

"""Problems with several objectives, whose fronts are known.

ZDT: Zitzler, Deb and Thiele, Evolutionary Computation 8(2), 2000.
DTLZ: Deb, Thiele, Laumanns and Zitzler, CEC 2002, numbered as in their report of 2001.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.gde3.directions import directions
from jaxde.core import checks
from jaxde.core.problem import Problem
from jaxde.problems.classic import as_point

_ZDT = {"zdt1": 30, "zdt2": 30, "zdt3": 30, "zdt4": 10, "zdt6": 10}  # their variables
# The variables that set the distance from the front.
_DTLZ = {"dtlz1": 5, **{f"dtlz{number}": 10 for number in range(2, 7)}, "dtlz7": 20}
NAMES = [*_ZDT, *_DTLZ]

# The ranges of an objective along fronts that do not span [0, 1].
_PIECES = {
    "zdt3": [
        (0, 0.0830015),
        (0.1822288, 0.2577624),
        (0.4093137, 0.4538821),
        (0.6183968, 0.6525117),
        (0.8233318, 0.8518329),
    ],
    "zdt6": [(0.2807753, 1)],
    "dtlz7": [(0, 0.251412), (0.631627, 0.859401)],
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParetoProblem(Problem):
    """A problem for ``pareto``. ``true_front(n)`` gives ``n`` rows of values on its front."""

    objectives: int
    true_front: Callable[[int], np.ndarray]

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, objectives={self.objectives})"


def _second(name: str, first: Array | np.ndarray, g: Array | float) -> Array:
    xp = np if isinstance(first, np.ndarray) else jnp
    fall = (first / g) ** 2 if name in ("zdt2", "zdt6") else xp.sqrt(first / g)
    return g * (1 - fall) - (first * xp.sin(10 * math.pi * first) if name == "zdt3" else 0)


def _zdt(name: str, x: Array) -> Array:
    first, rest = x[0], x[1:]
    if name == "zdt4":
        g = 1 + jnp.sum(rest**2 + 10 - 10 * jnp.cos(4 * math.pi * rest))
    elif name == "zdt6":
        first = 1 - jnp.exp(-4 * first) * jnp.sin(6 * math.pi * first) ** 6
        g = 1 + 9 * jnp.mean(rest) ** 0.25
    else:
        g = 1 + 9 * jnp.mean(rest)
    return jnp.stack([first, _second(name, first, g)])


def _nested(on: Array, off: Array) -> Array:
    """Each objective is a product of the leading ``on``, and then of one ``off``."""
    one = jnp.ones(1, on.dtype)
    return (jnp.cumprod(jnp.concatenate([one, on])) * jnp.concatenate([off, one]))[::-1]


def _last_of_dtlz7(others: Array | np.ndarray, g: Array | float) -> Array:
    xp = np if isinstance(others, np.ndarray) else jnp
    waves = xp.sum(others * (1 + xp.sin(3 * math.pi * others)), axis=-1)
    return (others.shape[-1] + 1) * (1 + g) - waves


def _dtlz(name: str, count: int, x: Array) -> Array:
    place, rest = x[: count - 1], x[count - 1 :]
    if name == "dtlz7":
        return jnp.append(place, _last_of_dtlz7(place, 1 + 9 * jnp.mean(rest)))
    g = jnp.sum(rest**0.1 if name == "dtlz6" else (rest - 0.5) ** 2)
    if name in ("dtlz1", "dtlz3"):
        g = 100 * (g + jnp.sum(1 - jnp.cos(20 * math.pi * (rest - 0.5))))
    if name == "dtlz1":
        return (1 + g) / 2 * _nested(place, 1 - place)
    if name == "dtlz4":
        place = place**100
    elif name in ("dtlz5", "dtlz6"):
        place = jnp.append(place[0], (1 + 2 * g * place[1:]) / (2 + 2 * g))
    return (1 + g) * _nested(jnp.cos(math.pi / 2 * place), jnp.sin(math.pi / 2 * place))


def _along(name: str, shares: np.ndarray) -> np.ndarray:
    """From [0, 1] to the pieces of a front, laid end to end."""
    low, high = np.array(_PIECES.get(name, [(0, 1)]), float).T
    ends = np.cumsum(high - low)
    piece = np.searchsorted(ends, shares * ends[-1])
    return np.maximum(high[piece] - (ends[piece] - shares * ends[-1]), low[piece])


def _true_front(name: str, count: int, n: int) -> np.ndarray:
    even = np.linspace(0, 1, n := checks.count("n", n))
    if name in _ZDT:
        return np.column_stack([first := _along(name, even), _second(name, first, 1.0)])
    if name == "dtlz7":
        from scipy.stats import qmc

        others = _along(name, qmc.Halton(count - 1, scramble=False).random(n))
        return np.column_stack([others, _last_of_dtlz7(others, 1.0)])
    if name in ("dtlz5", "dtlz6"):
        if count > 3:
            raise ValueError(f"the front of {name} is known only for up to three objectives")
        level = np.cos(math.pi / 2 * even) / math.sqrt(count - 1)
        return np.column_stack([*[level] * (count - 1), np.sin(math.pi / 2 * even)])
    unit = directions(count, n)
    return unit / (2 * unit.sum(axis=1, keepdims=True)) if name == "dtlz1" else unit.copy()


@functools.lru_cache(maxsize=128)
def build(name: str, dim: int | None, count: int | None) -> ParetoProblem:
    """One of ``NAMES``, with the authors' sizes where none are given."""
    if name in _ZDT and count not in (None, 2):
        raise ValueError(f"{name} has 2 objectives, not {count}: leave objectives out")
    count = count or (2 if name in _ZDT else 3)
    size = checks.count("dim", dim or _ZDT.get(name) or _DTLZ[name] + count - 1, count)

    def objective(x: Array) -> Array:
        x = as_point(x, size)
        return _zdt(name, x) if name in _ZDT else _dtlz(name, count, x)

    bounds = [(0, 1)] + [(-5, 5) if name == "zdt4" else (0, 1)] * (size - 1)
    front = functools.partial(_true_front, name, count)
    return ParetoProblem(name, objective, bounds, objectives=count, true_front=front)

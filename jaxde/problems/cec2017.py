"""CEC2017 (Awad et al., 2016) and its offshoot CEC2022 (Kumar et al., 2021).

The values are those of the official C code, with the quirks that the manual lists.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.problem import Problem
from jaxde.problems import functions as f
from jaxde.problems.cec2017_data import Frame, frames
from jaxde.problems.classic import as_point


def _schwefel(z: Array) -> Array:
    """Folded back beyond ±500, where it also rises."""
    z = 10 * z + 420.9687462275036
    size = jnp.abs(z)
    folded = jnp.where(size > 500, jnp.sign(z) * (500 * (jnp.floor(size / 500) + 1) - size), z)
    return len(z) * f.schwefel_waves(folded) + f.sphere(jnp.maximum(size - 500, 0)) / (1e4 * len(z))


# Each shrinks the box of ±100 to its own.
_BASES: dict[str, Callable[[Array], Array]] = {
    "ackley": f.ackley,
    "cigar": f.bent_cigar,
    "discus": f.discus,
    "elliptic": f.elliptic,
    "griewank": lambda z: f.griewank(6 * z),
    "griewank-rosenbrock": lambda z: f.griewank_of_rosenbrock(0.05 * z + 1),
    "happy-cat": lambda z: f.happy_cat(0.05 * z),
    "hgbat": lambda z: f.hgbat(0.05 * z),
    "katsuura": lambda z: f.katsuura(0.05 * z),
    "levy": lambda z: f.levy(z / 4),
    "levy-off-centre": lambda z: f.levy((z - 1) / 4),
    "rastrigin": lambda z: f.rastrigin(0.0512 * z),
    "rosenbrock": lambda z: f.rosenbrock(0.02048 * z + 1),
    "schaffer-f6": f.expanded_schaffer,
    "schaffer-f7": f.schaffer_f7,
    "schwefel": _schwefel,
    "weierstrass": lambda z: f.weierstrass(0.005 * z),
    "zakharov": f.zakharov,
}

Hybrid = dict[str, float]  # the bases, each with its share of the shuffled variables


class Part(NamedTuple):
    """A function, or one component of a composition."""

    base: str | Hybrid
    sigma: float = 0  # how far it reaches
    height: float = 1
    bias: float = 0
    rotated: bool = True


def _steps(*parts: Part) -> list[Part]:
    """CEC2017's components lie ever higher."""
    return [part._replace(bias=100 * index) for index, part in enumerate(parts)]


_HYBRIDS: dict[int, Hybrid] = {
    11: {"zakharov": 0.2, "rosenbrock": 0.4, "rastrigin": 0.4},
    12: {"elliptic": 0.3, "schwefel": 0.3, "cigar": 0.4},
    13: {"cigar": 0.3, "rosenbrock": 0.3, "lunacek": 0.4},
    14: {"elliptic": 0.2, "ackley": 0.2, "schaffer-f7": 0.2, "rastrigin": 0.4},
    15: {"cigar": 0.2, "hgbat": 0.2, "rastrigin": 0.3, "rosenbrock": 0.3},
    16: {"schaffer-f6": 0.2, "hgbat": 0.2, "rosenbrock": 0.3, "schwefel": 0.3},
    17: {"katsuura": 0.1, "ackley": 0.2, "griewank-rosenbrock": 0.2}
    | {"schwefel": 0.2, "rastrigin": 0.3},
    18: dict.fromkeys(["elliptic", "ackley", "rastrigin", "hgbat", "discus"], 0.2),
    19: dict.fromkeys(
        ["cigar", "rastrigin", "griewank-rosenbrock", "weierstrass", "schaffer-f6"], 0.2
    ),
    20: {"hgbat": 0.1, "katsuura": 0.1}
    | dict.fromkeys(["ackley", "rastrigin", "schwefel", "schaffer-f7"], 0.2),
}
_CEC2017 = {
    1: [Part("cigar")],
    3: [Part("zakharov")],
    4: [Part("rosenbrock")],
    5: [Part("rastrigin")],
    6: [Part("schaffer-f7", rotated=False)],
    7: [Part("lunacek")],
    8: [Part("rastrigin")],  # the code discards its rounding
    9: [Part("levy-off-centre")],
    10: [Part("schwefel")],
    **{number: [Part(hybrid)] for number, hybrid in _HYBRIDS.items()},
    21: _steps(Part("rosenbrock", 10), Part("elliptic", 20, 1e-6), Part("rastrigin", 30)),
    22: _steps(Part("rastrigin", 10), Part("griewank", 20, 10), Part("schwefel", 30)),
    23: _steps(
        *(Part("rosenbrock", 10), Part("ackley", 20, 10)),
        *(Part("schwefel", 30), Part("rastrigin", 40)),
    ),
    24: _steps(
        *(Part("ackley", 10, 10), Part("elliptic", 20, 1e-6)),
        *(Part("griewank", 30, 10), Part("rastrigin", 40)),
    ),
    25: _steps(
        *(Part("rastrigin", 10, 10), Part("happy-cat", 20), Part("ackley", 30, 10)),
        *(Part("discus", 40, 1e-6), Part("rosenbrock", 50)),
    ),
    26: _steps(
        *(Part("schaffer-f6", 10, 5e-4), Part("schwefel", 20), Part("griewank", 20, 10)),
        *(Part("rosenbrock", 30), Part("rastrigin", 40, 10)),
    ),
    27: _steps(
        *(Part("hgbat", 10, 10), Part("rastrigin", 20, 10), Part("schwefel", 30, 2.5)),
        *(Part("cigar", 40, 1e-26), Part("elliptic", 50, 1e-6), Part("schaffer-f6", 60, 5e-4)),
    ),
    28: _steps(
        *(Part("ackley", 10, 10), Part("griewank", 20, 10), Part("discus", 30, 1e-6)),
        *(Part("rosenbrock", 40), Part("happy-cat", 50), Part("schaffer-f6", 60, 5e-4)),
    ),
    29: _steps(Part(_HYBRIDS[15], 10), Part(_HYBRIDS[16], 30), Part(_HYBRIDS[17], 50)),
    30: _steps(Part(_HYBRIDS[15], 10), Part(_HYBRIDS[18], 30), Part(_HYBRIDS[19], 50)),
}


def _with(parts: list[Part], **columns: list[int]) -> list[Part]:
    return [p._replace(**{k: a[i] for k, a in columns.items()}) for i, p in enumerate(parts)]  # type: ignore[arg-type]


_CEC2022 = {
    **{own: _CEC2017[earlier] for own, earlier in {1: 3, 2: 4, 3: 6, 4: 8}.items()},
    5: [Part("levy")],
    6: [Part({"cigar": 0.4, "hgbat": 0.4, "rastrigin": 0.2})],
    7: [Part(_HYBRIDS[20] | {"katsuura": 0.2, "schwefel": 0.1})],
    8: [
        Part(
            {"katsuura": 0.3, "happy-cat": 0.2, "griewank-rosenbrock": 0.2}
            | {"schwefel": 0.1, "ackley": 0.2}
        )
    ],
    9: [
        *(Part("rosenbrock", 10), Part("elliptic", 20, 1e-6, 200), Part("cigar", 30, 1e-26, 300)),
        *(Part("discus", 40, 1e-6, 100), Part("elliptic", 50, 1e-6, 400, rotated=False)),
    ],
    10: [
        Part("schwefel", 20, rotated=False),
        *(Part("rastrigin", 10, bias=200), Part("hgbat", 10, bias=100)),
    ],
    11: _with(_CEC2017[26], sigma=[20, 20, 30, 30, 20], bias=[0, 200, 300, 400, 200]),
    12: _with(_CEC2017[27], bias=[0, 300, 500, 100, 400, 200]),
}
_SUITES = {2017: _CEC2017, 2022: _CEC2022}
_OPTIMA_2022 = 300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700

NAMES = [f"cec{year}-f{number}" for year, suite in _SUITES.items() for number in suite]


def _mirrored(z: Array, frame: Frame) -> Array:
    """Lunacek's variables, with the better funnel on the side of the centre."""
    return z * np.where(frame.centre[: len(z)] < 0, -0.2, 0.2).astype(z.dtype)


def _hybrid(shares: Hybrid, z: Array, frame: Frame) -> Array:
    def value(base: str, group: Array) -> Array:
        if base == "lunacek":
            return f.lunacek(*[_mirrored(group, frame)] * 2)
        # For Schaffer's F7 the code reads the first variables, and not those of the group.
        return _BASES[base](z[: len(group)] if base == "schaffer-f7" else group)

    *ends, _ = itertools.accumulate(math.ceil(share * len(z)) for share in shares.values())
    first, *others = map(value, shares, jnp.split(z, ends))
    return sum(others, first)


def _value(part: Part, frame: Frame, offset: Array) -> Array:
    if part.base == "lunacek":
        return f.lunacek(z := _mirrored(offset, frame), f.times(z, frame.matrix))
    z = f.times(offset, frame.matrix) if part.rotated else offset
    return _BASES[part.base](z) if isinstance(part.base, str) else _hybrid(part.base, z, frame)


def _error(parts: list[Part], places: list[Frame], x: Array) -> Array:
    offsets = [x - frame.centre.astype(x.dtype) for frame in places]
    values = list(map(_value, parts, places, offsets))
    if len(parts) == 1:
        return values[0]
    weights = []
    for part, offset in zip(parts, offsets, strict=True):
        distance = jnp.maximum(f.sphere(offset), jnp.finfo(x.dtype).tiny)
        weights.append(lax.rsqrt(distance) * jnp.exp(distance * (-0.5 / len(x) / part.sigma**2)))
    total = sum(weights[1:], weights[0])
    shares = [jnp.where(total > 0, weight / total, 1 / len(parts)) for weight in weights]
    terms = [a * (p.height * b + p.bias) for a, b, p in zip(shares, values, parts, strict=True)]
    return sum(terms[1:], terms[0])


def _sizes(year: int, number: int, is_hybrid: bool) -> list[int]:
    """Those that the official code takes."""
    if year == 2022:
        return [10, 20] if is_hybrid else [2, 10, 20]
    lacking = [2] if number in (20, 21, 22) else [2, 20] if is_hybrid else []
    return [dim for dim in (2, 10, 20, 30, 50, 100) if dim not in lacking]


def build(name: str, dim: int, noise: bool) -> Problem:
    """One of ``NAMES``."""
    year, number = map(int, name.removeprefix("cec").split("-f"))
    parts = _SUITES[year][number]
    is_hybrid = isinstance(parts[0].base, dict)
    if dim not in (sizes := _sizes(year, number, is_hybrid)):
        raise ValueError(f"{name} is defined for {', '.join(map(str, sizes))} variables, not {dim}")
    places = frames(year, number, dim, len(parts), is_hybrid)
    bias = 100.0 * number if year == 2017 else float(_OPTIMA_2022[number - 1])

    def objective(x: Array) -> Array:
        return _error(parts, places, as_point(x, dim))

    return Problem(name, objective, [(-100, 100)] * dim, optimum=bias, bias=bias)

"""Engineering design problems and Lennard-Jones clusters.

The first four designs are from the CEC 2020 real-world suite, the other two from Sandgren (1990).
Published variants differ in their constants, and each optimum holds only for those below.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.problem import Problem
from jaxde.problems.classic import as_point

_ROOT2 = math.sqrt(2)


def _spring(x: Array) -> tuple[Any, list[Any]]:
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return wire**2 * coil * (turns + 2), [
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def _speed_reducer(x: Array) -> tuple[Any, list[Any]]:
    face, module, teeth, length1, length2, shaft1, shaft2 = x
    pitch = module * teeth
    weight = (
        0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        - 1.508 * face * (shaft1**2 + shaft2**2)
        + 7.477 * (shaft1**3 + shaft2**3)
        + 0.7854 * (length1 * shaft1**2 + length2 * shaft2**2)
    )
    return weight, [
        27 - face * module * pitch,
        397.5 - face * pitch**2,
        1.93 - pitch * shaft1**4 / length1**3,
        1.93 - pitch * shaft2**4 / length2**3,
        10 * jnp.sqrt(16.91e6 + (745 * length1 / pitch) ** 2) / shaft1**3 - 1100,
        10 * jnp.sqrt(157.5e6 + (745 * length2 / pitch) ** 2) / shaft2**3 - 850,
        pitch - 40,
        5 - face / module,
        face / module - 12,
        1.5 * shaft1 - length1 + 1.9,
        1.1 * shaft2 - length2 + 1.9,
    ]


def _welded_beam(x: Array) -> tuple[Any, list[Any]]:
    weld, seam, height, width = x
    load, span, young, shear = 6000.0, 14.0, 30e6, 12e6
    radius = jnp.sqrt(seam**2 + (weld + height) ** 2) / 2
    direct = load / (_ROOT2 * weld * seam)
    torsion = load * (span + seam / 2) / (2 * _ROOT2 * weld * seam * radius)
    buckling = 4.013 * young * height * width**3 / (math.sqrt(30) * span**2)
    return 1.10471 * weld**2 * seam + 0.04811 * height * width * (14 + seam), [
        jnp.sqrt(direct**2 + direct * torsion * seam / radius + torsion**2) - 13600,
        6 * load * span / (width * height**2) - 30000,
        weld - width,
        6 * load * span**3 / (young * height**2 * width) - 0.25,
        load - buckling * (1 - height / (2 * span) * math.sqrt(young / (4 * shear))),
    ]


def _three_bar_truss(x: Array) -> tuple[Any, list[Any]]:
    outer, middle = x
    stiffness = _ROOT2 * outer**2 + 2 * outer * middle
    return 100 * (2 * _ROOT2 * outer + middle), [
        2 * (_ROOT2 * outer + middle) / stiffness - 2,
        2 * middle / stiffness - 2,
        2 / (outer + _ROOT2 * middle) - 2,
    ]


def _pressure_vessel(x: Array) -> tuple[Any, list[Any]]:
    shell, head, radius, length = 0.0625 * x[0], 0.0625 * x[1], x[2], x[3]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return cost + shell**2 * (3.1661 * length + 19.84 * radius), [
        0.0193 * radius - shell,
        0.00954 * radius - head,
        1296000 - math.pi * radius**2 * (length + 4 / 3 * radius),
        length - 240,
    ]


def _gear_train(x: Array) -> tuple[Any, list[Any]]:
    return (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2, []


def _lennard_jones(x: Array) -> tuple[Any, list[Any]]:
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    sixth = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(sixth * (sixth - 1)), []


_REDUCER_BOX = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
_CLUSTERS = {5: -9.103852, 6: -12.712062, 7: -16.505384, 13: -44.326801}
# The model, its box, f*, and the integer variables.
_APPLIED: dict[str, Any] = {
    "spring": (_spring, [(0.05, 2), (0.25, 1.3), (2, 15)], 0.012665232788, []),
    "speed-reducer": (_speed_reducer, _REDUCER_BOX, 2994.4244658, [2]),
    "welded-beam": (_welded_beam, [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.6702177263, []),
    "three-bar-truss": (_three_bar_truss, [(0, 1)] * 2, 263.89584338, []),
    "pressure-vessel": (_pressure_vessel, [(1, 99)] * 2 + [(10, 200)] * 2, 6059.714335, [0, 1]),
    "gear-train": (_gear_train, [(12, 60)] * 4, 2.700857e-12, [0, 1, 2, 3]),
} | {
    f"lennard-jones-{n}": (_lennard_jones, [(-2, 2)] * 3 * n, energy, [])
    for n, energy in _CLUSTERS.items()
}

NAMES = list(_APPLIED)
DIMS = {name: len(box) for name, (_, box, _, _) in _APPLIED.items()}


def build(name: str, dim: int, noise: bool) -> Problem:
    """One of ``NAMES``."""
    model, box, optimum, whole = _APPLIED[name]

    def part(index: int, x: Array) -> Array:
        return jnp.asarray(model(as_point(x, dim))[index])

    return Problem(
        name,
        functools.partial(part, 0),
        box,
        optimum,
        constraints=None if model in (_gear_train, _lennard_jones) else functools.partial(part, 1),
        integers=[i in whole for i in range(dim)] if whole else None,
        accuracy=1e-4 if model is _lennard_jones else 1e-6 * optimum,
    )

"""BBOB's 24 noiseless functions (Hansen et al., INRIA report 6829), with the values of COCO's code.

Each function here takes an instance, and gives the error as a function of ``x``.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.problem import Problem
from jaxde.problems import functions as f
from jaxde.problems.bbob_instances import LAST, Instance, normal, uniform
from jaxde.problems.classic import as_point

NAMES = [f"bbob-f{number}" for number in range(1, 25)]
_OFFICIAL_DIMS = 2, 3, 5, 10, 20, 40

Map = Callable[[Array], Array]


def _like(z: Array, values: np.ndarray) -> np.ndarray:
    return values.astype(z.dtype)


def _wavy(z: Array) -> Array:
    """The report's T_osz."""
    turns = jnp.log(jnp.where(z == 0, 1, jnp.abs(z))) / math.pi
    first, second = jnp.where(z > 0, 10 * turns, 5.5 * turns), jnp.where(z > 0, 7.9, 3.1) * turns
    return z * jnp.exp(0.049 * (f.sin_pi(first) + f.sin_pi(second)))


def _lopsided(beta: float) -> Map:
    """The report's T_asy."""

    def apply(z: Array) -> Array:
        size, rates = jnp.where(z > 0, z, 1), _like(z, np.linspace(0, beta, len(z)))
        return z * jnp.exp(rates * jnp.sqrt(size) * jnp.log(size))

    return apply


def _outside(x: Array, limit: float = 5) -> Array:
    return f.sphere(jnp.maximum(jnp.abs(x) - limit, 0))


def _chain(centre: np.ndarray, *steps: Map | np.ndarray, penalty: float = 0) -> Map:
    """The steps in turn, from ``x - centre``. A matrix or a vector multiplies."""

    def error(x: Array) -> Array:
        z = x - _like(x, centre)
        for step in steps:
            if isinstance(step, np.ndarray):
                z = f.times(z, step) if step.ndim == 2 else z * _like(z, step)
            else:
                z = step(z)
        return z + penalty * _outside(x) if penalty else z

    return error


def _bueche(i: Instance) -> Map:
    even = np.arange(i.dim) % 2 == 0

    def steeper(z: Array) -> Array:
        return jnp.where((z > 0) & even, 10 * z, z)

    centre = np.where(even, np.abs(i.centre()), i.centre())
    return _chain(centre, _wavy, i.stretch(10), steeper, f.rastrigin, penalty=100)


def _slope(i: Instance) -> Map:
    side = np.sign(i.centre())
    return _chain(5 * side, -side * i.stretch(100), lambda z: jnp.maximum(z, 0).sum())


def _sector(i: Instance) -> Map:
    centre = i.centre()

    def value(z: Array) -> Array:
        return _wavy(f.sphere(jnp.where(z * _like(z, centre) > 0, 100 * z, z))) ** 0.9

    return _chain(centre, i.skew(10), value)


def _steps(i: Instance) -> Map:
    second = i.other.rotation() * i.stretch(100)

    def value(z: Array) -> Array:
        stepped = jnp.where(jnp.abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
        return 0.1 * jnp.maximum(1e-4 * jnp.abs(z[0]), f.sphere(f.times(stepped, second)))

    return _chain(i.centre(), i.rotation() * i.stretch(10), value, penalty=1)


def _cigar(i: Instance) -> Map:
    turn = i.other.rotation()
    return _chain(i.other.centre(), turn, _lopsided(0.5), turn, f.bent_cigar)


def _ridge(z: Array) -> Array:
    return z[0] ** 2 + 100 * jnp.sqrt(f.sphere(z[1:]))


def _powers(z: Array) -> Array:
    return jnp.sqrt(jnp.sum(jnp.abs(z) ** _like(z, np.linspace(2, 6, len(z)))))


def _weierstrass(z: Array) -> Array:
    return 10 * (f.weierstrass(z, terms=12) / len(z)) ** 3


def _schaffer(condition: float, i: Instance) -> Map:
    second = i.rotation() * i.stretch(condition)
    return _chain(i.centre(), i.other.rotation(), _lopsided(0.5), second, f.schaffer_f7, penalty=10)


def _griewank_rosenbrock(z: Array) -> Array:
    t = f.valley(z[:-1] + 0.5, z[1:] + 0.5)
    return 10 * jnp.mean(t / 4000 + 2 * f.sin2_pi(t / (2 * math.pi)))


def _schwefel(i: Instance) -> Map:
    side, best = np.where(uniform(i.seed, i.dim) < 0.5, -1, 1), 420.96874637
    coupled = 200 * side[:, None] * (np.eye(i.dim) + np.eye(i.dim, k=1) / 4) * i.stretch(10)

    def value(z: Array) -> Array:
        return 0.01 * (f.schwefel_waves(z + best) + _outside(z + best, 500))

    return _chain(side * best / 200, coupled, value)


def _gallagher(peaks: int, first_condition: float, reach: float, i: Instance) -> Map:
    def dealt(seed: int, count: int) -> np.ndarray:
        return np.argsort(uniform(seed, count)) / (count - 1)

    conditions = np.append(first_condition, 1000 ** dealt(i.seed, peaks - 1))
    scales = np.array(
        [c ** (dealt(i.seed + 1000 * k, i.dim) - 0.5) for k, c in enumerate(conditions)]
    )
    places = reach * (2 * uniform(i.seed, peaks * i.dim).reshape(peaks, i.dim) - 1)
    centre, turn = 0.8 * places[0], i.rotation()
    places = np.vstack([centre, places[1:]]) - centre
    places, depths = places @ turn, np.log(np.append(10, np.linspace(1.1, 9.1, peaks - 1)) / 10)

    def value(z: Array) -> Array:
        distances = jnp.sum(_like(z, scales / (2 * i.dim)) * (z[None] - _like(z, places)) ** 2, 1)
        return _wavy(-10 * jnp.expm1(jnp.max(_like(z, depths) - distances))) ** 2

    return _chain(centre, turn, value, penalty=1)


def _lunacek(i: Instance) -> Map:
    side, skew = np.where(normal(i.seed, i.dim) < 0, -1.0, 1.0), i.skew(100)
    return _chain(1.25 * side, 2 * side, lambda z: f.lunacek(z, f.times(z, skew)), penalty=1e4)


_FUNCTIONS: dict[int, Callable[[Instance], Map]] = {
    1: lambda i: _chain(i.centre(), f.sphere),
    2: lambda i: _chain(i.centre(), _wavy, f.elliptic),
    3: lambda i: _chain(i.centre(), _wavy, _lopsided(0.2), i.stretch(10), f.rastrigin),
    4: _bueche,
    5: _slope,
    6: _sector,
    7: _steps,
    8: lambda i: _chain(0.75 * i.centre(), lambda z: f.rosenbrock(z + 1)),
    9: lambda i: _chain(np.zeros(i.dim), i.rotation(), lambda z: f.rosenbrock(z + 0.5)),
    10: lambda i: _chain(i.centre(), i.other.rotation(), _wavy, f.elliptic),
    11: lambda i: _chain(i.centre(), i.other.rotation(), _wavy, f.discus),
    12: _cigar,
    13: lambda i: _chain(i.centre(), i.skew(10), _ridge),
    14: lambda i: _chain(i.centre(), i.other.rotation(), _powers),
    15: lambda i: _chain(
        i.centre(), i.other.rotation(), _wavy, _lopsided(0.2), i.skew(10), f.rastrigin
    ),
    16: lambda i: _chain(
        i.centre(), i.other.rotation(), _wavy, i.skew(0.01), _weierstrass, penalty=10 / i.dim
    ),
    17: functools.partial(_schaffer, 10),
    18: functools.partial(_schaffer, 1000),
    19: lambda i: _chain(np.zeros(i.dim), i.rotation(), _griewank_rosenbrock),
    20: _schwefel,
    21: functools.partial(_gallagher, 101, math.sqrt(1000), 5),
    22: functools.partial(_gallagher, 21, 1000, 4.9),
    23: lambda i: _chain(i.centre(), i.skew(100), f.katsuura, penalty=1),
    24: _lunacek,
}


def build(name: str, dim: int, instance: int) -> Problem:
    """One of ``NAMES``. An instance but the first shows in the problem's name."""
    if not 2 <= dim <= 40:
        raise ValueError(f"{name} is defined for 2 to 40 variables, not {dim}")
    if instance > LAST:
        raise ValueError(f"BBOB's instances end at {LAST:,}, so there is no {instance:,}")
    number = NAMES.index(name) + 1
    drawn = Instance.of(number, instance, dim)
    error, optimum = _FUNCTIONS[number](drawn), drawn.optimum()
    return Problem(
        name if instance == 1 else f"{name}-i{instance}",
        lambda x: error(as_point(x, dim)),
        [(-5, 5)] * dim,
        optimum=optimum,
        bias=optimum,
        note="" if dim in _OFFICIAL_DIMS else f"unofficial: COCO's suite has no size of {dim}",
    )

"""CEC2005 F1 to F25 (Suganthan et al., KanGAL report 2005005), following the official C code."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.settings import shielded
from jaxde.backend.tracing import eagerly
from jaxde.core.problem import Problem
from jaxde.problems import cec2005_data as data
from jaxde.problems import functions as f
from jaxde.problems.classic import as_point
from jaxde.variables.bounds import Bounds

NAMES = [f"cec2005-f{number}" for number in range(1, 26)]

Base = Callable[[Array], Array]


def _half(v: Array) -> Array:
    """The nearest multiple of 0.5, with ties away from zero."""
    return jnp.sign(v) * jnp.floor(jnp.abs(2 * v) + 0.5) / 2


def _stepped(base: Base) -> Base:
    return lambda z: base(jnp.where(jnp.abs(z) < 0.5, z, _half(z)))


_BASES: dict[int, Base] = {
    1: f.sphere,
    2: f.schwefel_1_2,
    3: f.elliptic,
    4: f.schwefel_1_2,
    5: f.schwefel_2_21,
    6: lambda z: f.rosenbrock(z + 1),
    7: f.griewank,
    8: f.ackley,
    9: f.rastrigin,
    10: f.rastrigin,
    11: f.weierstrass,
    13: lambda z: f.griewank_of_rosenbrock(z + 1),
    14: f.expanded_schaffer,
}
# By the first function of each family. Of five bases, each serves two components.
_COMPONENTS: dict[int, list[Base]] = {
    15: [f.rastrigin, f.weierstrass, f.griewank, f.ackley, f.sphere],
    18: [f.ackley, f.rastrigin, f.sphere, f.weierstrass, f.griewank],
    21: [f.expanded_schaffer, f.rastrigin, f.griewank_of_rosenbrock, f.weierstrass, f.griewank],
    24: [
        *(f.weierstrass, f.expanded_schaffer, f.griewank_of_rosenbrock, f.ackley, f.rastrigin),
        *(f.griewank, _stepped(f.expanded_schaffer), _stepped(f.rastrigin), f.elliptic, f.sphere),
    ],
}
_NOISE = {4: 0.4, 17: 0.2, 24: 0.1, 25: 0.1}
_BOXES = {
    7: (0, 600),
    8: (-32, 32),
    11: (-0.5, 0.5),
    12: (-math.pi, math.pi),
    13: (-3, 1),
    25: (2, 5),
}
_UNBOUNDED = (7, 25)


def _simple(number: int, dim: int) -> Callable[[Array, Any], Array]:
    centre, matrix = data.centre(number, dim), None
    if number == 5:
        matrix = data.stored(5, "A")[:dim, :dim].T
    elif data.is_rotated(number):
        matrix = data.matrices(number, dim)[0]

    def error(x: Array, noise: Any) -> Array:
        z = x - centre.astype(x.dtype)
        return noise * _BASES[number](z if matrix is None else f.times(z, matrix))

    return error


def _schwefel_2_13(dim: int) -> Callable[[Array, Any], Array]:
    alpha = data.centre(12, dim)
    a, b = (data.stored(12, name)[:dim, :dim].T for name in "ab")
    # With d = x - alpha, B(x) - B(alpha) is linear in sin d and sin²(d/2), and exactly 0 at d = 0.
    sin, cos = np.sin(alpha)[:, None], np.cos(alpha)[:, None]
    odd, even = cos * a - sin * b, -2 * (sin * a + cos * b)

    def error(x: Array, noise: Any) -> Array:
        turns = (x - alpha.astype(x.dtype)) / math.pi
        sines, halves = f.sin_pi(turns), f.sin2_pi(turns / 2)
        return f.sphere(f.times(sines, odd) + f.times(halves, even))

    return error


def _composition(number: int, dim: int) -> Callable[[Array, Any], Array]:
    bases = _COMPONENTS[number - number % 3]
    centres, sigmas = data.centre(number, dim), data.stored(number, "sigmas")
    lambdas = data.stored(number, "lambdas")
    matrices = data.matrices(number, dim) if data.is_rotated(number) else None

    def components(offsets: Array) -> Array:
        z = offsets / lambdas.astype(offsets.dtype)[:, None]
        if matrices is not None:
            z = jnp.stack([f.times(row, m) for row, m in zip(z, matrices, strict=True)])
        parts = jnp.split(jax.lax.optimization_barrier(z), len(bases))
        return jnp.concatenate([base(part) for base, part in zip(bases, parts, strict=True)])

    @functools.cache
    def heights() -> np.ndarray:
        with eagerly(), shielded(x64=True, on_host=True):
            return np.asarray(2000 / jax.jit(components)(np.full((10, dim), 5.0)))

    def error(x: Array, noise: Any) -> Array:
        def constant(values: np.ndarray) -> np.ndarray:
            return values.astype(x.dtype)

        if number == 23:
            x = jnp.where(jnp.abs(x - constant(centres[0])) < 0.5, x, _half(x))
        offsets = x[None] - constant(centres)
        values = components(offsets) * constant(heights())
        if number >= 24:
            values = values * jnp.where(np.arange(10) == 9, noise, 1)
        weights = jnp.exp(-f.sphere(offsets) / constant(2 * dim * sigmas**2))
        top = weights.max()
        weights = jnp.where(weights == top, weights, weights * (1 - top**10))
        weights = jnp.where(top > 0, weights, 1)
        blend = jnp.sum(weights / weights.sum() * (values + constant(100 * np.arange(10))))
        return blend * noise if number == 17 else blend

    return error


def build(name: str, dim: int, noise: bool) -> Problem:
    """One of ``NAMES``."""
    if not 2 <= dim <= 100:
        raise ValueError(f"{name} is defined for 2 to 100 variables, not {dim}")
    number = NAMES.index(name) + 1
    if number == 12:
        error = _schwefel_2_13(dim)
    else:
        error = (_simple if number <= 14 else _composition)(number, dim)
    noisy = noise and number in _NOISE

    def objective(x: Array, key: Array | None = None) -> Array:
        x = as_point(x, dim)
        if key is None:
            return error(x, 1.0)
        return error(x, 1 + _NOISE[number] * jnp.abs(jax.random.normal(key, (), x.dtype)))

    reach = 5 if number in (9, 10) or number > 14 else 100
    low, high = _BOXES.get(number, (-reach, reach))
    bounds: Any = [(low, high)] * dim
    if number in _UNBOUNDED:
        bounds = Bounds([-math.inf] * dim, [math.inf] * dim, start=([low] * dim, [high] * dim))
    bias = float(data.stored(number, "bias"))
    unofficial = data.is_rotated(number) and dim not in data.OFFICIAL_DIMS
    return Problem(
        name,
        objective,
        bounds,
        optimum=bias,
        bias=bias,
        noisy=noisy,
        accuracy=1e-6 if number <= 5 else 1e-2 if number <= 16 else 1e-1,
        note=f"unofficial: CEC2005 has no matrices for {dim} variables" if unofficial else "",
    )

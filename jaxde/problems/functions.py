"""Base functions, shared by the classic problems and CEC2005. Each reduces the last axis."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.numerics.elementary import sin_pi_near_0


def sin2_pi(x: Array) -> Array:
    """sin²(πx), which is (1 - cos 2πx) / 2, to full relative accuracy near the whole numbers."""
    return sin_pi_near_0(x - jnp.round(x)) ** 2


def sin_pi(x: Array) -> Array:
    """sin(πx)."""
    whole = jnp.round(x)
    return sin_pi_near_0(x - whole) * (1 - 2 * jnp.abs(whole - 2 * jnp.round(whole / 2)))


def _total(terms: Array) -> Array:
    # Fused into the sum, costly terms would be computed one at a time instead of as vectors.
    return jnp.sum(lax.optimization_barrier(terms), axis=-1)


def _weights(values: np.ndarray, z: Array) -> Array:
    return jnp.asarray(values, z.dtype).reshape((1,) * (z.ndim - 1) + (-1,))


def _counting(z: Array) -> np.ndarray:
    return np.arange(1, z.shape[-1] + 1)


def _next(z: Array) -> Array:
    return lax.optimization_barrier(jnp.roll(z, -1, axis=-1))


def sphere(z: Array) -> Array:
    return jnp.sum(z**2, axis=-1)


def sum_squares(z: Array) -> Array:
    return jnp.sum(_weights(_counting(z), z) * z**2, axis=-1)


def quartic(z: Array) -> Array:
    return sum_squares(z**2)


def elliptic(z: Array) -> Array:
    return jnp.sum(_weights(1e6 ** np.linspace(0, 1, z.shape[-1]), z) * z**2, axis=-1)


def schwefel_1_2(z: Array) -> Array:
    dim = z.shape[-1]
    if dim > 128:
        return sphere(jnp.cumsum(z, axis=-1))
    # For short vectors a matrix product is several times as fast as XLA's running sum.
    return sphere(jnp.matmul(z, np.tri(dim, dtype=z.dtype).T, precision="highest"))


def schwefel_2_21(z: Array) -> Array:
    return jnp.max(jnp.abs(z), axis=-1)


def schwefel_2_22(z: Array) -> Array:
    return jnp.sum(jnp.abs(z), axis=-1) + jnp.prod(jnp.abs(z), axis=-1)


def step(z: Array) -> Array:
    return sphere(jnp.floor(z + 0.5))


def _valley(u: Array, v: Array) -> Array:
    return 100 * (u**2 - v) ** 2 + (u - 1) ** 2


def rosenbrock(z: Array) -> Array:
    return jnp.sum(_valley(z[..., :-1], z[..., 1:]), axis=-1)


def rastrigin(z: Array) -> Array:
    return _total(z**2 + 20 * sin2_pi(z))


def griewank(z: Array) -> Array:
    cosines = 1 - 2 * sin2_pi(z * _weights(1 / (2 * np.pi * np.sqrt(_counting(z))), z))
    return sphere(z) / 4000 + (1 - jnp.prod(lax.optimization_barrier(cosines), axis=-1))


def ackley(z: Array) -> Array:
    dim = z.shape[-1]
    funnel = -20 * jnp.expm1(-0.2 * jnp.sqrt(sphere(z) / dim))
    return funnel - math.e * jnp.expm1(-2 * _total(sin2_pi(z)) / dim)


def weierstrass(z: Array) -> Array:
    """The usual sum of cosines is 2 Σ 0.5^k sin²(π 3^k z), since 3^k is odd."""
    total = wave = jnp.zeros_like(z)
    for k in range(21):
        # The triple-angle rule, begun anew every seven terms before its error can grow.
        wave = wave * (3 - 4 * wave) ** 2 if k % 7 else sin2_pi(3.0**k * z)
        total += 2 * 0.5**k * wave
    return _total(total)


def griewank_of_rosenbrock(z: Array) -> Array:
    t = _valley(z, _next(z))
    return _total(t**2 / 4000 + 2 * sin2_pi(t / (2 * math.pi)))


def _ripple(s: Array) -> Array:
    return 0.5 + (sin2_pi(jnp.sqrt(s) / math.pi) - 0.5) / (1 + 0.001 * s) ** 2


def schaffer_f6(z: Array) -> Array:
    return _ripple(sphere(z))


def expanded_schaffer(z: Array) -> Array:
    return _total(_ripple(z**2 + _next(z) ** 2))


def penalized_1(z: Array) -> Array:
    y = 1 + (z + 1) / 4
    waves = 10 * jnp.sin(math.pi * y) ** 2
    chain = jnp.sum((y[..., :-1] - 1) ** 2 * (1 + waves[..., 1:]), axis=-1)
    return math.pi / z.shape[-1] * (waves[..., 0] + chain + (y[..., -1] - 1) ** 2)


def penalized_2(z: Array) -> Array:
    waves, last = jnp.sin(3 * math.pi * z) ** 2, z[..., -1]
    chain = jnp.sum((z[..., :-1] - 1) ** 2 * (1 + waves[..., 1:]), axis=-1)
    return 0.1 * (waves[..., 0] + chain + (last - 1) ** 2 * (1 + jnp.sin(2 * math.pi * last) ** 2))

"""Base functions, shared by the classic problems and the suites. Each reduces the last axis."""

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


def times(z: Array, matrix: np.ndarray) -> Array:
    """``z @ matrix``, in the type of ``z`` and with all its digits on any device."""
    return jnp.matmul(z, matrix.astype(z.dtype), precision="highest")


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


def bent_cigar(z: Array) -> Array:
    return jnp.sum(_weights(np.where(_counting(z) == 1, 1, 1e6), z) * z**2, axis=-1)


def discus(z: Array) -> Array:
    return jnp.sum(_weights(np.where(_counting(z) == 1, 1e6, 1), z) * z**2, axis=-1)


def zakharov(z: Array) -> Array:
    pull = jnp.sum(_weights(_counting(z) / 2, z) * z, axis=-1)
    return sphere(z) + pull**2 + pull**4


def schwefel_1_2(z: Array) -> Array:
    dim = z.shape[-1]
    if dim > 128:
        return sphere(jnp.cumsum(z, axis=-1))
    # For short vectors a matrix product is several times as fast as XLA's running sum.
    return sphere(times(z, np.tri(dim).T))


def schwefel_2_21(z: Array) -> Array:
    return jnp.max(jnp.abs(z), axis=-1)


def schwefel_2_22(z: Array) -> Array:
    return jnp.sum(jnp.abs(z), axis=-1) + jnp.prod(jnp.abs(z), axis=-1)


def schwefel_waves(z: Array) -> Array:
    """The mean of Schwefel's -z sin √|z|, raised to 0 at its least value between -500 and 500."""
    waves = z * sin_pi(jnp.sqrt(jnp.abs(z)) / math.pi)
    return _total(418.9828872724338 - waves) / z.shape[-1]


def step(z: Array) -> Array:
    return sphere(jnp.floor(z + 0.5))


def valley(u: Array, v: Array) -> Array:
    """One term of Rosenbrock's sum for each pair."""
    return 100 * (u**2 - v) ** 2 + (u - 1) ** 2


def rosenbrock(z: Array) -> Array:
    return jnp.sum(valley(z[..., :-1], z[..., 1:]), axis=-1)


def rastrigin(z: Array) -> Array:
    return _total(z**2 + 20 * sin2_pi(z))


def lunacek(z: Array, turned: Array) -> Array:
    """Two funnels in ``z``, of which the wider is the higher, under ripples in ``turned``."""
    dim = z.shape[-1]
    slope = 1 - 1 / (2 * math.sqrt(dim + 20) - 8.2)
    other = dim + slope * sphere(z + (2.5 + math.sqrt(5.25 / slope)))
    return jnp.minimum(sphere(z), other) + 20 * _total(sin2_pi(turned))


def levy(z: Array) -> Array:
    """As CEC has it, with sin(πw + 1) in the sum. Here z is w - 1."""
    last, rest = z[..., -1], z[..., :-1]
    chain = _total(rest**2 * (1 + 10 * sin2_pi(rest + 1 / math.pi)))
    return sin2_pi(z[..., 0]) + chain + last**2 * (1 + sin2_pi(2 * last))


def katsuura(z: Array) -> Array:
    dim, total, gap = z.shape[-1], jnp.zeros_like(z), jnp.abs(z - jnp.round(z))
    for k in range(1, 33):
        gap = jnp.minimum(2 * gap, 1 - 2 * gap)  # from 2^k z to a whole number, without rounding
        total += gap * 0.5**k
    logs = jnp.log(1 + _weights(_counting(z), z) * total)
    return 10 / dim**2 * jnp.expm1(10 / dim**1.2 * _total(logs))


def happy_cat(z: Array) -> Array:
    """Beyer's function of z - 1, multiplied out so that nothing cancels at 0."""
    ring = sphere(z) - 2 * z.sum(axis=-1)
    return jnp.sqrt(jnp.sqrt(jnp.abs(ring))) + sphere(z) / (2 * z.shape[-1])


def hgbat(z: Array) -> Array:
    """Beyer's function of z - 1, multiplied out so that nothing cancels at 0."""
    dim, squares, total = z.shape[-1], sphere(z), z.sum(axis=-1)
    ring = (squares - total) * (squares - 3 * total + 2 * dim)
    return jnp.sqrt(jnp.abs(ring)) + squares / (2 * dim)


def griewank(z: Array) -> Array:
    cosines = 1 - 2 * sin2_pi(z * _weights(1 / (2 * np.pi * np.sqrt(_counting(z))), z))
    return sphere(z) / 4000 + (1 - jnp.prod(lax.optimization_barrier(cosines), axis=-1))


def ackley(z: Array) -> Array:
    dim = z.shape[-1]
    funnel = -20 * jnp.expm1(-0.2 * jnp.sqrt(sphere(z) / dim))
    return funnel - math.e * jnp.expm1(-2 * _total(sin2_pi(z)) / dim)


def weierstrass(z: Array, terms: int = 21) -> Array:
    """The usual sum of cosines is 2 Σ 0.5^k sin²(π 3^k z), since 3^k is odd."""
    total = wave = jnp.zeros_like(z)
    for k in range(terms):
        # The triple-angle rule, begun anew every seven terms before its error can grow.
        wave = wave * (3 - 4 * wave) ** 2 if k % 7 else sin2_pi(3.0**k * z)
        total += 2 * 0.5**k * wave
    return _total(total)


def griewank_of_rosenbrock(z: Array) -> Array:
    t = valley(z, _next(z))
    return _total(t**2 / 4000 + 2 * sin2_pi(t / (2 * math.pi)))


def _ripple(s: Array) -> Array:
    return 0.5 + (sin2_pi(jnp.sqrt(s) / math.pi) - 0.5) / (1 + 0.001 * s) ** 2


def schaffer_f6(z: Array) -> Array:
    return _ripple(sphere(z))


def expanded_schaffer(z: Array) -> Array:
    return _total(_ripple(z**2 + _next(z) ** 2))


def schaffer_f7(z: Array) -> Array:
    squares = z[..., :-1] ** 2 + z[..., 1:] ** 2
    waves = sin2_pi(50 / math.pi * jnp.exp(0.1 * jnp.log(squares)))
    return (_total(jnp.sqrt(jnp.sqrt(squares)) * (1 + waves)) / (z.shape[-1] - 1)) ** 2


def penalized_1(z: Array) -> Array:
    y = 1 + (z + 1) / 4
    waves = 10 * jnp.sin(math.pi * y) ** 2
    chain = jnp.sum((y[..., :-1] - 1) ** 2 * (1 + waves[..., 1:]), axis=-1)
    return math.pi / z.shape[-1] * (waves[..., 0] + chain + (y[..., -1] - 1) ** 2)


def penalized_2(z: Array) -> Array:
    waves, last = jnp.sin(3 * math.pi * z) ** 2, z[..., -1]
    chain = jnp.sum((z[..., :-1] - 1) ** 2 * (1 + waves[..., 1:]), axis=-1)
    return 0.1 * (waves[..., 0] + chain + (last - 1) ** 2 * (1 + jnp.sin(2 * math.pi * last) ** 2))

"""float64 sin, cos, log and pow that vectorise, within 2 ulp. On a CPU, XLA's are scalar calls.

Each gives its values and where they cannot be trusted. ``fast_math`` asks the library there.
A product that must be exact has short factors, so a fused multiply-add changes nothing.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291048747229615390820314")
_LN_2 = Fraction("0.693147180559945309417232121458176568075500134360255254120680009493393622")
_LARGEST_ANGLE = 2.0**20  # so that a count of quarter turns times 33 bits is exact
_LARGEST_EXPONENT = 20.0  # it multiplies the error of the logarithm
_ONE, _ROOT_HALF, _TINY, _INF = (
    np.float64(a).view(np.int64) for a in (1, math.sqrt(0.5), np.finfo(float).tiny, math.inf)
)


def _pieces(number: Fraction, bits: int, count: int) -> list[float]:
    """Floats that sum to it, of which all but the last have only so many bits."""
    pieces = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(number)[1] - bits)
        pieces.append(float(number // unit * unit))
        number -= Fraction(pieces[-1])
    return [*pieces, float(number)]


_QUARTER_TURN, _OCTAVE = _pieces(_HALF_PI, 33, 4), _pieces(_LN_2, 32, 2)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(2, 9)]
_ATANH = [2 / (2 * k + 1) for k in range(1, 12)]
_EXP = [1 / math.factorial(k) for k in range(2, 14)]


def _series(z: Array, terms: Sequence[float]) -> Array:
    total = z * terms[-1] + terms[-2]
    for term in terms[-3::-1]:
        total = total * z + term
    return total


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


def _head(x: Array) -> Array:
    """The leading 26 bits."""
    return _float(_bits(x) & np.int64(-(2**27)))


def _wave(x: Array, quarters: int) -> Array:
    """sin(x + quarters·π/2), after Cody and Waite's reduction."""
    turns = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    a, b, c, d = (turns * piece for piece in _QUARTER_TURN)
    rough = (x - a) - b
    r = (rough + ((((x - a) - rough) - b) - c)) - d
    z = r * r
    sine, cosine = r + r * z * _series(z, _SINE[1:9]), 1 + z * (z * _series(z, _COSINE) - 0.5)
    place = (turns + quarters) * 0.25
    place -= lax.floor(place)
    value = lax.select(lax.abs(place - 0.5) == 0.25, cosine, sine)
    return lax.select(place >= 0.5, -value, value)


def sin(x: Array) -> tuple[Array, Array]:
    """The sine."""
    return lax.select(x == 0, x, _wave(x, 0)), lax.abs(x) > _LARGEST_ANGLE


def cos(x: Array) -> tuple[Array, Array]:
    """The cosine."""
    return _wave(x, 1), lax.abs(x) > _LARGEST_ANGLE


@jax.jit  # which keeps its coefficients constants where a user's numbers become arguments
def sin_pi_near_0(r: Array) -> Array:
    """sin(πr) for |r| <= 1/2, in either precision: the same series, with nothing to reduce."""
    count = len(_SINE) if r.dtype == jnp.float64 else 7
    terms = [term * math.pi ** (2 * k + 1) for k, term in enumerate(_SINE[:count])]
    return r * _series(r * r, terms)


def _octaves(x: Array) -> tuple[Array, Array]:
    """k and m with x = 2^k m, and m between √½ and √2."""
    shifted = _bits(x) + (_ONE - _ROOT_HALF)
    # Through the bits of 2^52 + k: AVX2 cannot convert 64-bit integers.
    k = _float(lax.shift_right_logical(shifted, np.int64(52)) | np.float64(2**52).view(np.int64))
    return k - (2.0**52 + 1023), _float((shifted & np.int64(2**52 - 1)) + _ROOT_HALF)


def log(x: Array) -> tuple[Array, Array]:
    """The natural logarithm, from log m = 2 atanh((m - 1)/(m + 1))."""
    k, m = _octaves(x)
    f = m - 1
    s = f * (1 / (m + 1))
    z, half = s * s, 0.5 * f * f
    value = k * _OCTAVE[0] + (
        f - (half - (s * (half + z * _series(z, _ATANH[:10])) + k * _OCTAVE[1]))
    )
    return value, (_bits(x) < _TINY) | (_bits(x) >= _INF)


def power(x: Array, y: Array) -> tuple[Array, Array]:
    """exp(y log x), with the logarithm in two parts."""
    k, m = _octaves(x)
    f, inverse, m_head = m - 1, 1 / (m + 1), _float(_bits(m) & np.int64(-(2**28)))
    s = _head(f * inverse)
    s_rest = ((f - s * (m_head + 1)) - s * (m - m_head)) * inverse
    z = (s + s_rest) ** 2
    small = 2 * s_rest + (s + s_rest) * z * _series(z, _ATANH)
    head = _head(k * _OCTAVE[0] + 2 * s + small)
    rest = (((k * _OCTAVE[0] - head) + 2 * s) + k * _OCTAVE[1]) + small
    high, low = _head(y) * head, (y - _head(y)) * head + y * rest
    n = lax.round(high * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (high - n * _OCTAVE[0]) + (low - n * _OCTAVE[1])
    scale = _float(lax.shift_left(_bits(n + (2.0**52 + 1023)), np.int64(52)))
    usual = (_bits(x) >= _TINY) & (_bits(x) < _INF) & (lax.abs(y) <= _LARGEST_EXPONENT)
    return (1 + (r + r * r * _series(r, _EXP))) * scale, ~(usual & (lax.abs(high) < 700))

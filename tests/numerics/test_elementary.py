"""The vectorised elementary functions, against mpmath and against XLA's own."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxde
from jaxde.backend.substitution import SLOW
from jaxde.numerics.fast_math import vectorised
from tests.helpers import DE, cases, rastrigin

RANDOM = np.random.default_rng(0)
N = 1500
SPECIAL = [0.0, -0.0, np.inf, -np.inf, np.nan, 1.0, -1.0, 2.0, -3.0, 5e-324, 1e-310, 1e308, 0.5]


def magnitudes(low, high):
    return 10 ** RANDOM.uniform(low, high, N)


def angles():
    beside_zeros = RANDOM.integers(1, 600_000, N) * (np.pi / 2)
    sizes = np.concatenate([magnitudes(-300, 0), magnitudes(-1, 7), magnitudes(6, 300)])
    return np.concatenate([beside_zeros, sizes * RANDOM.choice([-1, 1], len(sizes))])


POSITIVE = np.concatenate([magnitudes(-300, 300), magnitudes(-1, 1), 1 + magnitudes(-16, -1)])
BASES = np.concatenate([magnitudes(-12, 12), magnitudes(-0.3, 0.3), 1 - magnitudes(-16, -1)])
CASES = {
    "sin": (jnp.sin, mpmath.sin, [angles()]),
    "cos": (jnp.cos, mpmath.cos, [angles()]),
    "log": (jnp.log, mpmath.log, [POSITIVE]),
    "pow": (jnp.power, mpmath.power, [BASES, RANDOM.uniform(-22, 22, len(BASES))]),
}


def swapped(fun):
    return jax.jit(lambda *inputs: vectorised(fun, *inputs))


@pytest.mark.parametrize("name", sorted(SLOW))
def test_within_two_ulp(name):
    fun, exact, inputs = CASES[name]
    found = np.asarray(swapped(fun)(*inputs))
    with mpmath.workprec(120):
        errors = [
            abs(mpmath.mpf(value) - exact(*map(mpmath.mpf, point))) / np.spacing(abs(value))
            for value, *point in zip(found.tolist(), *(a.tolist() for a in inputs), strict=True)
        ]
    assert max(errors) <= 2
    assert (found != fun(*inputs)).any()  # so these are ours


@pytest.mark.parametrize("name", sorted(SLOW))
def test_special_values_are_the_librarys(name):
    fun, _, inputs = CASES[name]
    inputs = [grid.ravel() for grid in np.meshgrid(SPECIAL, SPECIAL)][: len(inputs)]
    found, wanted = swapped(fun)(*inputs), fun(*inputs)
    np.testing.assert_allclose(found, wanted, rtol=5e-16)
    real = ~np.isnan(wanted)
    np.testing.assert_array_equal(np.signbit(found)[real], np.signbit(wanted)[real])


def test_they_reach_into_loops_and_branches():
    def fun(x):
        x = jax.lax.fori_loop(0, 3, lambda _, x: (jnp.cos(x) + 1.5) ** 1.3, x)
        return jax.lax.cond(x[0] > 0, jax.jit(jnp.log), jnp.sin, x)

    x = RANDOM.normal(size=N)
    np.testing.assert_allclose(swapped(fun)(x), fun(x), rtol=1e-13)
    assert (swapped(fun)(x) != fun(x)).any()


@pytest.mark.parametrize("fast_math", cases([True, False], slow=[False]))
def test_the_result_is_the_users_own_value_with_its_own_derivative(fast_math):
    def lowest(scale, box=((-1e7, 1e7), (1, 2))):
        options = {"algorithm": DE, "max_evals": 90, "fast_math": fast_math, "args": scale}
        result = jaxde.minimize(lambda x, s: rastrigin(s * x), box, **options)
        return result.fun, result.x

    value, x = lowest(1.0)
    np.testing.assert_allclose(value, rastrigin(x), rtol=1e-14)
    slope, x = jax.grad(lowest, has_aux=True)(1.0, [(9e6 + 0.3, 9e6 + 0.3), (1.2, 1.2)])
    np.testing.assert_allclose(slope, jax.grad(lambda s: rastrigin(s * x))(1.0), rtol=1e-12)

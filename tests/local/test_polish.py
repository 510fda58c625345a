"""The local searches, by themselves and as a polish."""

import math

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxde
from bench.timing import rosenbrock
from jaxde.numerics import quadratic
from tests.helpers import BOX, sphere


def test_the_quadratic_program_against_slsqp():
    random, solve = np.random.default_rng(0), jax.jit(quadratic.solve)
    for _ in range(10):
        root, g, A = random.normal(size=(5, 5)), random.normal(size=5), random.normal(size=(12, 5))
        H, b = root @ root.T + np.eye(5), A @ random.normal(size=5) + random.uniform(size=12)
        wanted = optimize.minimize(
            lambda d, H=H, g=g: d @ H @ d / 2 + g @ d,
            np.zeros(5),
            method="SLSQP",
            constraints=optimize.LinearConstraint(A, ub=b),
            tol=1e-13,
        )
        d, prices = solve(H, g, A, b)
        np.testing.assert_allclose(d, wanted.x, atol=1e-5)
        np.testing.assert_allclose(H @ d + g + A.T @ prices, 0, atol=1e-7)


@pytest.mark.parametrize("mark", [lambda f: f, jaxde.host])
def test_the_polish_converges_on_active_constraints(mark):
    rule = mark(lambda x: (x**2).sum() - 1)
    options = {"algorithm": "de", "constraints": rule, "max_evals": 3000, "polish": True}
    found = jaxde.minimize(mark(lambda x: x.sum()), [(-2, 2)] * 4, **options)
    assert found.success and found.fun == pytest.approx(-2, abs=1e-9)


def test_polish_finishes_what_de_began_within_the_budget():
    calls = []

    @jax.custom_jvp
    def counted(x):
        jax.debug.callback(lambda x: calls.append(1), x)
        return rosenbrock(x / units)

    @counted.defjvp
    def counted_twice(primals, tangents):
        jax.debug.callback(lambda x: calls.append(2), primals[0])
        return jax.jvp(lambda x: rosenbrock(x / units), primals, tangents)

    units = np.array([1e-6, 1, 1e6, 1])
    box = np.array([-2, 2]) * units[:, None]
    box[3] = -2, 0.9  # so that a bound is active
    plain = jaxde.minimize(lambda x: rosenbrock(x / units), box, algorithm="de", max_evals=2001)
    polished = jaxde.minimize(counted, box, algorithm="de", max_evals=2001, polish=True)
    # A traced function is computed on the whole last batch of 100; rows over budget are dropped.
    sloped = 2 * calls.count(2)
    assert sloped and polished.nfev == 2001
    assert calls.count(1) == 100 * math.ceil((2001 - sloped) / 100)
    assert polished.x[3] == 0.9 and polished.fun < 0.004 < plain.fun


def test_polish_keeps_integers_and_feasibility():
    options = {"integers": [True, False], "constraints": lambda x, c: x[1] - 2}
    result = jaxde.minimize(
        sphere, BOX, args=2.6, algorithm="jde", polish=True, tol=1e-3, **options
    )
    assert result.status == jaxde.Status.CONVERGED and result.x[0] == 3 and 1.99 < result.x[1] <= 2

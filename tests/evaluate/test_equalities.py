"""An equality holds to the digits of its terms, in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxde
from tests.helpers import cases, solve, sphere

DIGITS = {"float32": 1e-5, "float64": 1e-11}
SHARES = np.array([0.5, 0.3, 0.2])


@pytest.mark.parametrize("precision", cases(DIGITS, slow=["float64"]))
def test_neither_the_units_of_the_variables_nor_of_the_constraint_matter(precision):
    def loss(x, total):  # its minimum along the constraint is at the shares
        return sphere(x / total, SHARES - 0.25)

    random = np.random.default_rng(0)
    for total, unit, room in [
        (1e-4, 1, 1),
        (1, 1, 1),
        (1e-4, 1, 1e4),
        *10 ** random.uniform([-7, -7, 0], [7, 7, 1], (4, 3)),
    ]:
        rule = LinearConstraint(np.full((1, 3), unit), unit * total, unit * total)
        with jax.enable_x64(precision == "float64"):
            found = jaxde.minimize(
                loss, [(0, room * total)] * 3, args=float(total), constraints=rule, max_evals=5000
            )
        x = np.asarray(found.x, float) / total
        assert found.success and abs(x.sum() - 1) < DIGITS[precision]
        np.testing.assert_allclose(x, SHARES, atol=2e-3)


# The left side of an equality with 0, and the nearest point to (1, 1) on it.
CURVES = {
    "difference": (lambda x: 1e-9 * (x[0] - 2 * x[1]), [1.2, 0.6]),
    "zero": (lambda x: x[0], [0, 1]),
    "circle": (lambda x: 1e6 * (x[0] ** 2 + x[1] ** 2 - 8), [2, 2]),
    "steep": (lambda x: np.e ** (8 * (x[0] + x[1])) - 1, [0, 0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("precision", DIGITS)
@pytest.mark.parametrize("form", [lambda fun: fun, jaxde.host], ids=["jax", "host"])
@pytest.mark.parametrize("name", CURVES)
def test_equalities_with_zero(name, form, precision):
    fun, nearest = CURVES[name]
    with jax.enable_x64(precision == "float64"):
        found = jaxde.minimize(
            sphere, [(-5, 5)] * 2, constraints=jaxde.Constraint(form(fun), 0, 0), max_evals=4000
        )
    assert found.success
    np.testing.assert_allclose(found.x, nearest, atol=3e-3)


def test_on_a_small_budget_and_in_a_campaign():
    rule = NonlinearConstraint(lambda x: float(np.sum(x)), 1e-4, 1e-4)
    box, loss = [(0, 1e-4)] * 3, jaxde.host(lambda x: sphere(1e4 * x, SHARES - 0.25))
    campaign = jaxde.Campaign(box, 150, constraints=rule)
    while points := campaign.ask():
        campaign.tell(points[0], loss(points[0]))
    found = jaxde.minimize(loss, box, constraints=rule, max_evals=150)
    for result, digits in (found, 1e-11), (campaign.result(), 2e-5):
        assert result.success and result.x.sum() == pytest.approx(1e-4, rel=digits, abs=0)
        np.testing.assert_allclose(1e4 * result.x, SHARES, atol=0.01)


def test_whole_numbers_with_inexact_factors():
    rule = jaxde.Constraint(lambda x: 0.1 * x[0] + 0.2 * x[1] - 0.7, 0, 0)
    found = solve(lambda x: sphere(x, jnp.array([1.0, 3])), integers=True, constraints=rule)
    assert found.success and found.x.tolist() == [1, 3]


def test_a_tolerance_that_is_given_is_absolute():
    rule = jaxde.Constraint(lambda x: x.sum(), 1, 1, tolerance=0.5)
    assert solve(sphere, constraints=rule).x.sum() == pytest.approx(1.5, abs=1e-3)

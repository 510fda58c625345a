"""Derivatives of a constrained minimum, and NaN where a minimum has none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxde
from jaxde.api.options import Options
from jaxde.api.setup import setup
from jaxde.backend.settings import shielded
from jaxde.engine.derivatives import attach
from tests.helpers import cases

SQUARE = [(-5, 5)] * 2


def claimed(fun, x, box=SQUARE, constraints=lambda t: (), **options):
    """The minimum and the minimiser as a function of t, had a search ended at x."""

    def optimum(t):
        with shielded() as theirs:
            given = Options(args=(t,), constraints=constraints(t), **options)
            call = setup(fun, box(t) if callable(box) else box, given, theirs)
            space = call.job.space
            point = jnp.asarray(x, space.dtype)
            value, point = attach(0 * point[0], point, call.evaluator, space)
        return jnp.append(value, point)

    return optimum


def both_ways(optimum, t):
    """The derivative forwards, and in reverse."""

    def derivatives(t):
        value, linear = jax.linearize(optimum, t)
        seeds = jnp.eye(value.size, dtype=value.dtype).reshape(-1, *value.shape)
        backwards = jax.vmap(jax.linear_transpose(linear, t))(seeds)[0]
        return linear(jnp.ones_like(t)), backwards.reshape(value.shape)

    return jax.jit(derivatives)(jnp.asarray(t, float))


def bowl(x, t):
    return jnp.sum((x - 2) ** 2)


def total(x, t):
    return x.sum()


def disc(x, t):
    return x @ x - t


def sums(x, t):
    return jnp.array([1, 2, 0.1]) * x.sum()


ROOT = 0.5**0.5
# With t = 1: the objective, the minimiser, further options, and the slopes of the value and of x.
SMOOTH = {
    "a limit": (
        bowl,
        [0.5, 0.5],
        {"constraints": lambda t: jaxde.Constraint(total, upper=t)},
        [-3, 0.5, 0.5],
    ),
    "a plane on a disc": (
        total,
        [-ROOT, -ROOT],
        {"constraints": lambda t: disc},
        [-ROOT, -ROOT / 2, -ROOT / 2],
    ),
    "an equality that costs nothing": (
        bowl,
        [2, 2],
        {"constraints": lambda t: jaxde.Constraint(total, 4 * t, 4 * t)},
        [0, 2, 2],
    ),
    "a band": (
        bowl,
        [3, 3],
        {"constraints": lambda t: jaxde.Constraint(total, 6 * t, 6 * t, tolerance=1e-7)},
        [12, 3, 3],
    ),
    "redundant": (
        bowl,
        [0.5, 0.5],
        {"constraints": lambda t: jaxde.Constraint(sums, upper=t * jnp.array([1, 2, 0.1]))},
        [-3, 0.5, 0.5],
    ),
    "one that is just inactive": (
        bowl,
        [0.5, 0.5],
        {"constraints": lambda t: jaxde.Constraint(sums, upper=jnp.array([t, 2.002, 9]))},
        [-3, 0.5, 0.5],
    ),
    "a vertex with a bound": (
        lambda x, t: -2 * x[0] - x[1],
        [1, 2],
        {
            "box": lambda t: [(-5, t), (-5, 5)],
            "constraints": lambda t: jaxde.Constraint(total, upper=3),
        },
        [-1, 1, -1],
    ),
    "a kept constraint": (
        bowl,
        [ROOT, ROOT],
        {"constraints": lambda t: jaxde.Constraint(disc, keep_feasible=True)},
        [1 - 4 * ROOT, ROOT / 2, ROOT / 2],
    ),
    "odd units": (
        lambda x, t: 1e-12 * bowl(x * jnp.array([1e4, 1e-4]), t),
        [0.5e-4, 0.5e4],
        {
            "box": [(-5e-4, 5e-4), (-5e4, 5e4)],
            "constraints": lambda t: lambda x, t: 1e9 * (1e4 * x[0] + 1e-4 * x[1] - t),
        },
        [-3e-12, 0.5e-4, 0.5e4],
    ),
    "an idle variable": (lambda x, t: (x[0] - t) ** 2 + t, [1, 0.3], {}, [1, 1, 0]),
}


@pytest.mark.parametrize("name", cases(SMOOTH, slow=[*SMOOTH][1:]))
def test_closed_forms_also_from_a_point_that_is_only_near(name):
    fun, x, options, slopes = SMOOTH[name]

    def near(miss):
        return both_ways(claimed(fun, jnp.array(x) * (1 + miss), **options), 1.0)

    with jax.enable_x64(False):  # the harder case
        misses = jnp.array([[0, 0], [-1e-7, -1e-7], [-2e-3, -1e-3], [-1e-3, 5e-4]])
        found = np.array(jax.jit(jax.vmap(near))(misses))
    unit = np.where(slopes, np.abs(slopes), 1)
    np.testing.assert_allclose((found - slopes) / unit, 0, atol=1e-4)


def lasso(x, t):
    return (x[0] - 0.005 * t) ** 2 / 2 + 0.01 * jnp.abs(x[0]) + (x[1] - 1) ** 2


BROKEN = {
    "a corner": (lambda x, t: jnp.maximum(x[0] + t, -3 * x[0]) + x[1] ** 2, [-0.25, 0]),
    "an even corner": (lambda x, t: jnp.maximum(x[0] + t, -x[0]) + x[1] ** 2, [-0.5, 0]),
    "a penalty": (lambda x, t: bowl(x, t) + 100 * jnp.maximum(x[0] - t, 0), [1, 2]),
    "a weak lasso": (lasso, [0, 1]),
    "a cone": (lambda x, t: jnp.linalg.norm(x - t), [1, 1]),
    "a cliff": (lambda x, t: jnp.where(x[0] > 1.95 * t, 1e6, bowl(x, t)), [1.95 - 1e-5, 2]),
    "a saddle": (lambda x, t: (x[0] - t) ** 2 - x[1] ** 2, [1, 0]),
    "a slope": (lambda x, t: jnp.sum((x - t) ** 2), [0, 0]),
}


@pytest.mark.parametrize("x64", cases([True, False], slow=[False]))
@pytest.mark.parametrize("name", cases(BROKEN, slow=set(BROKEN) - {"a penalty"}))
def test_what_is_no_smooth_minimum_has_no_derivative(name, x64):
    fun, x = BROKEN[name]

    def near(miss):
        return both_ways(claimed(fun, jnp.array(x, float) + miss), 1.0)

    with jax.enable_x64(x64):
        misses = jnp.array([0, 1e-12, -1e-9, 1e-6, -1e-6, -1e-4])[:, None] * jnp.array([1, 0.3])
        assert np.isnan(jax.jit(jax.vmap(near))(misses)).all()


@pytest.mark.slow
def test_a_point_that_cannot_meet_its_constraints_has_none():
    clash = [lambda x, t: x[0] - t, lambda x, t: 1.01 * t - x[0]]
    assert np.isnan(both_ways(claimed(bowl, [1.005, 2], constraints=lambda t: clash), 1.0)).all()


@pytest.mark.slow
def test_a_failed_run_does_not_spoil_the_best_one():
    def best(t):
        each = jax.vmap(lambda x: claimed(lambda x, t: jnp.sum((x - t) ** 2) + 3 * t, x)(t))
        return each(jnp.array([[4.0, 4.0], [1.0, 1.0]]))[1, :2].sum()

    assert both_ways(best, 1.0) == pytest.approx([4, 4])


@pytest.mark.slow
def test_second_derivatives():
    """The value is -sqrt(2 t), and each variable half of that."""
    optimum = claimed(total, [-ROOT, -ROOT], constraints=lambda t: disc)
    found = jax.jit(jax.hessian(optimum))(1.0)
    np.testing.assert_allclose(found, np.array([2, 1, 1]) * ROOT / 4)


def tilted(x, t, xp=jnp):
    return xp.sum(xp.exp(x) - 3 * t[:4] * x) + (x[0] - x[3]) ** 2


def rules(x, t, xp=jnp):
    return xp.stack([x @ x - t[4], t[5] * x[1] - x[2] - 0.1, x.sum() - t[6]])


def by_scipy(t):
    walls = [
        optimize.NonlinearConstraint(lambda x: rules(x, t, np)[:2], -np.inf, 0),
        optimize.NonlinearConstraint(lambda x: rules(x, t, np)[2], 0, 0),
    ]
    box, exact = [(-2, 0.6 * t[7])] * 4, {"method": "SLSQP", "tol": 1e-15, "jac": "3-point"}
    found = optimize.minimize(tilted, np.zeros(4), (t, np), bounds=box, constraints=walls, **exact)
    return np.append(found.fun, found.x)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_search_against_differences_of_scipys_on_random_problems(x64):
    def optimum(t):
        walls = jaxde.Constraint(rules, [-np.inf, -np.inf, 0], 0 * np.ones(3))
        box = [(-2, 0.6 * t[7])] * 4
        found = jaxde.minimize(tilted, box, args=(t,), constraints=walls, max_evals=4000)
        return jnp.append(found.fun, found.x)

    random = np.random.default_rng(0)
    data, moves = random.uniform(0.6, 1.4, (20, 8)), random.normal(size=(20, 8))
    pairs = zip(data, 1e-4 * moves, strict=True)
    expected = [(by_scipy(t + h) - by_scipy(t - h)) / 2e-4 for t, h in pairs]
    with jax.enable_x64(x64):
        found = jax.jit(jax.vmap(jax.jacrev(optimum)))(data)
    np.testing.assert_allclose(np.einsum("pij,pj->pi", found, moves), expected, atol=3e-3)


@pytest.mark.slow
def test_named_variables():
    """The can of least surface: its radius is (volume / 2π)^(1/3), and its height twice that."""

    def radius(volume):
        return jaxde.minimize(
            lambda p: p["r"] * (p["r"] + p["h"]) + p["lids"],
            {"r": jaxde.Real(0.01, 100, log=True), "h": (0, 30), "lids": jaxde.Integer(2, 4)},
            constraints=jaxde.Constraint(lambda p: jnp.pi * p["r"] ** 2 * p["h"], volume, np.inf),
            max_evals=5000,
        ).x["r"]

    assert jax.grad(radius)(330.0) == pytest.approx((330 / 2 / np.pi) ** (1 / 3) / 990)


@pytest.mark.slow
def test_a_fit_whose_constraint_is_active():
    t = np.linspace(0, 1, 20)

    def level(y):
        steepest = lambda p: p[1] - 1  # noqa: E731
        return jaxde.fit(lambda p, t: p[0] + p[1] * t, t, y, SQUARE, constraints=steepest).params

    found = jax.jacrev(level)(2 * t + 0.01 * np.sin(40 * t))
    np.testing.assert_allclose(found, [np.full(20, 1 / 20), np.zeros(20)], atol=1e-8)

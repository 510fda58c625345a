import csv
import json
import math

import jax
import numpy as np
import pytest

import jaxde
from jaxde.problems import classic, get
from jaxde.problems.functions import sin2_pi, sin_pi


@pytest.fixture(scope="module")
def golden(shared):
    return json.loads((shared / "cec2005" / "golden.json").read_text())["cases"]


@pytest.mark.parametrize("number", range(1, 26))
@pytest.mark.slow
def test_cec2005_golden_values(golden, number):
    cases = [case for case in golden if case["function"] == number]
    assert len(cases) >= 15
    for dim in {case["dim"] for case in cases}:
        x, f = zip(*((c["x"], c["f"]) for c in cases if c["dim"] == dim), strict=True)
        problem = get(f"cec2005-f{number}", dim, noise=False)
        tolerance = 1e-9 if number in (22, 24, 25) else 1e-11
        np.testing.assert_allclose(jax.jit(jax.vmap(problem.fun))(np.array(x)), f, rtol=tolerance)


@pytest.mark.parametrize(
    ("number", "x", "f"),
    [
        (23, [1.25, -1.25] * 5, 2195.84275483801),
        (25, [100] * 10, 5790331862929.43),
        (19, [0] * 10, 910),
        (3, [0] * 100, 19340652722.2),
        (7, [0] * 100, 11887.7293911),
        (8, [0] * 100, -118.353946741),
        (11, [0] * 100, 301.151897403),
    ],
)
def test_cec2005_ties_underflow_and_unofficial_matrices(number, x, f):
    problem = get(f"cec2005-f{number}", len(x))
    assert jax.jit(problem.fun)(np.array(x)) == pytest.approx(f, rel=1e-9)
    assert ("unofficial" in problem.note) == (len(x) == 100)


@pytest.mark.parametrize(("number", "strength"), [(4, 0.4), (17, 0.2)])
def test_noise_comes_from_keys(number, strength):
    problem, x = get(f"cec2005-f{number}", 2), np.ones(2)
    noisy = jax.jit(jax.vmap(problem.error, (None, 0)))(
        x, jax.random.split(jax.random.key(0), 20_000)
    )
    excess = noisy / jax.jit(problem.error)(x) - 1
    assert excess.min() >= 0 and excess.mean() == pytest.approx(
        strength * math.sqrt(2 / math.pi), rel=0.02
    )


def test_minimize_supplies_noise_and_leaves_an_unbounded_start_box():
    noisy = jaxde.minimize(get("cec2005-f4", 2), algorithm="de", max_evals=300)
    assert noisy.fun > get("cec2005-f4", 2).error(noisy.x) * (1 + 1e-9)
    result = jaxde.minimize(get("cec2005-f7", 2), algorithm="de")
    assert (result.x < 0).all() and result.fun < 0.1


def test_the_polynomial_sine_is_accurate():
    x = np.concatenate([np.linspace(-7, 7, 10_001), [1e-9, 1e-100]])
    exact = np.sin(np.pi * (x - np.round(x)))
    np.testing.assert_allclose(sin2_pi(x), exact**2, rtol=2e-15)
    np.testing.assert_allclose(sin_pi(x), np.sin(np.pi * x), atol=4e-15)


def plain(x):
    i, y, sin = np.arange(1, len(x) + 1), 1 + (x + 1) / 4, lambda v: np.sin(np.pi * v) ** 2
    return {
        "sphere": x @ x,
        "schwefel-2.22": np.abs(x).sum() + np.abs(x).prod(),
        "schwefel-1.2": np.sum(np.cumsum(x) ** 2),
        "schwefel-2.21": np.abs(x).max(),
        "step": np.sum(np.floor(x + 0.5) ** 2),
        "sum-squares": i @ x**2,
        "rosenbrock": np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        "quartic": i @ x**4,
        "penalized-1": np.pi
        / len(x)
        * (10 * sin(y[0]) + (y[:-1] - 1) ** 2 @ (1 + 10 * sin(y[1:])) + (y[-1] - 1) ** 2),
        "penalized-2": 0.1
        * (
            sin(3 * x[0])
            + (x[:-1] - 1) ** 2 @ (1 + sin(3 * x[1:]))
            + (x[-1] - 1) ** 2 * (1 + sin(2 * x[-1]))
        ),
        "elliptic": 1e6 ** ((i - 1) / (len(x) - 1)) @ x**2,
        "rastrigin": np.sum(x**2 - 10 * np.cos(2 * np.pi * x) + 10),
        "griewank": x @ x / 4000 - np.cos(x / np.sqrt(i)).prod() + 1,
        "ackley": 20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2)))
        - np.exp(np.cos(2 * np.pi * x).mean()),
        "schaffer-f6": 0.5 + (np.sin(np.sqrt(x @ x)) ** 2 - 0.5) / (1 + 0.001 * x @ x) ** 2,
    }


@pytest.mark.parametrize("name", plain(np.ones(2)))
def test_classic_functions(name):
    x = np.random.default_rng(0).uniform(-2, 2, 2 if name == "schaffer-f6" else 7)
    shift = classic.shift(name, len(x))
    values = jax.jit(
        lambda x: (get(name, len(x)).fun(x), get(f"{name}-shifted", len(x)).fun(x + shift))
    )(x)
    np.testing.assert_allclose(values, plain(x)[name], rtol=1e-11)


def test_every_function_of_the_papers_is_built_in(shared):
    with open(shared / "papers" / "reported.csv") as file:
        assert {row["function"] for row in csv.DictReader(file)} <= set(jaxde.problems.names())


@pytest.mark.parametrize(
    ("name", "x", "active"),
    [
        ("spring", [0.0516890606, 0.3567177280, 11.2889664574], [0, 1]),
        (
            "speed-reducer",
            [3.5, 0.7, 17, 7.3, 7.7153199116, 3.3505409492, 5.2866544650],
            [4, 5, 7, 10],
        ),
        ("welded-beam", [0.1988323073, 3.3373652984, 9.1920243223, 0.1988323073], [0, 1, 2, 4]),
        ("three-bar-truss", [0.7886751505, 0.4082482455], [0]),
        ("pressure-vessel", [13, 7, 42.0984455958, 176.6365958432], [0, 2]),
        ("gear-train", [16, 19, 43, 49], None),
        ("lennard-jones-6", 0.7901536 * np.vstack([np.eye(3), -np.eye(3)]).ravel(), None),
    ],
)
def test_applied_problems_at_their_published_optima(name, x, active):
    problem = get(name)
    assert problem.fun(x) == pytest.approx(problem.optimum, rel=1e-6, abs=0)
    if active:
        g = problem.constraints(x)
        assert g.max() <= 1e-12 and np.flatnonzero(g > -1e-4).tolist() == active

"""Inputs on which an error bar could be silently wrong: it is right, or the fit says why not."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import jaxde

X = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(1).normal(size=40)
Y = 3 * np.exp(-0.7 * X) + 0.05 * NOISE
BOX = [(0, 10), (0, 5)]


def decay(p, x):
    return p[0] * np.e ** (-p[1] * x)


def scipys(model, x, y, start):
    params, covariance = curve_fit(lambda x, *p: model(np.array(p), x), x, y, start, ftol=1e-13)
    return params, np.sqrt(np.diag(covariance))


def assert_agrees(found, wanted, rtol=1e-4):
    np.testing.assert_array_less(np.abs(found.params - wanted[0]), 10 * rtol * wanted[1])
    np.testing.assert_allclose(found.stderr, wanted[1], rtol)


def stretched(p, x):
    return p[0] * np.e ** (-((x / p[1]) ** p[2]))


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda model: model, jaxde.host])
def test_a_nan_among_the_derivatives(form):
    y = stretched([2, 1.5, 0.6], X) + 0.02 * NOISE
    found = jaxde.fit(form(stretched), X, y, [(0, 9), (0.1, 9), (0.1, 3)])
    assert_agrees(found, scipys(stretched, X, y, [2, 1.5, 0.6]))
    assert found.band(X[:1])[1] == pytest.approx(float(found.stderr[0]), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rounded", [np.float32, lambda a: a.round(5), lambda a: a.round(3), lambda a: a.round(1)]
)
def test_a_host_model_of_few_digits(rounded):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        found = jaxde.fit(jaxde.host(lambda p, x: rounded(decay(p, x))), X, Y, BOX)
    if rounded(np.array(0.123)) == 0.1:
        assert "are no errors" in str(heard[0].message) and np.isnan(found.stderr).all()
    else:
        assert not heard
        assert_agrees(found, scipys(decay, X, Y, [3, 0.7]), 0.02)


@pytest.mark.slow
def test_a_narrow_line_far_from_zero_in_a_wide_box():
    def line(p, f):
        return p[0] / (1 + ((f - p[1]) / p[2]) ** 2)

    offsets = np.linspace(-1e4, 1e4, 40)
    y = line([1, 300, 2e3], offsets) + 0.02 * NOISE
    params, errors = scipys(line, offsets, y, [1, 300, 2e3])
    box = [(0, 5), (2.7e9, 3.3e9), (1e2, 1e5)]
    found = jaxde.fit(jaxde.host(line), 3e9 + offsets, y, box, x0=[1, 3e9, 1e3])
    assert_agrees(found, (params + [0, 3e9, 0], errors), 1e-3)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", [lambda model: model, jaxde.host])
def test_whole_numbers_do_not_overflow_and_can_still_index(form):
    kelvin, group = list(range(250, 900, 25)), np.arange(26) % 2
    y = np.array([5.6e-8, 2e-8])[group] * np.array(kelvin, float) ** 4 + 50 * NOISE[:26]
    model = form(
        lambda p, x: p[x["group"]] * x["T"] ** 4 * (x["T"] ** 4 / x["T"] ** 8) * x["T"] ** 4
    )
    found = jaxde.fit(model, {"T": kelvin, "group": group}, y, [(0, 1e-6)] * 2)
    powers = np.array(kelvin, float) ** 4
    assert_agrees(
        found, scipys(lambda p, x: 1e-8 * p[group] * x, powers, y, [5, 2]) * np.array(1e-8)
    )


@pytest.mark.slow
def test_squares_too_small_for_float32():
    with jax.enable_x64(False):
        found = jax.jit(lambda y: jaxde.fit(decay, X, y, [(0, 1e-17), (0, 5)]))(1e-18 * Y)
    assert_agrees(found, scipys(decay, X, Y, [3, 0.7]) * np.array([1e-18, 1]), 1e-3)
    assert found.limited


def test_a_hole_in_x_leaves_the_point_out():
    hole = np.arange(40) == 7
    wanted, x = scipys(decay, X[~hole], Y[~hole], [3, 0.7]), np.where(hole, np.nan, X)
    listed = [None if missing else a for a, missing in zip(X, hole, strict=True)]
    for given in x, np.ma.masked_array(X, hole), listed, pd.Series(x).astype("Float64"):
        found = jaxde.fit(decay, given, Y, BOX)
        assert_agrees(found, wanted)
        assert np.isnan(found.residuals).tolist() == hole.tolist() and found.dof == 37
    for given, pick in (np.c_[X, x], (..., 1)), (np.stack([X, x]), 1), ({"t": x}, "t"):
        model = jaxde.host(lambda p, x, pick=pick: decay(p, x[pick]))
        assert_agrees(jaxde.fit(model, given, Y, BOX), wanted)


@pytest.mark.slow
@pytest.mark.parametrize("form", [jaxde.host, jax.jit])
def test_bad_rows_under_vmap_fail_alone(form):
    x, y, sigma = np.tile(X, (5, 1)), np.tile(Y, (5, 1)), np.full((5, 40), 0.05)
    y[1], sigma[2, 3], y[3, 0], x[4, 7] = np.nan, 0, np.inf, np.nan
    options = {"algorithm": "de", "max_evals": 300}
    many = jax.vmap(lambda x, y, s: jaxde.fit(form(decay), x, y, BOX, sigma=s, **options))(
        x, y, sigma
    )
    assert many.result.success.tolist() == [True, False, False, False, True]
    for field in many.params, many.stderr, many.rss[:, None]:
        assert np.isnan(field).all(axis=1).tolist() == [False, True, True, True, False]
    np.testing.assert_allclose(many.params[::4], [[3, 0.7]] * 2, 0.03)
    assert "The fit failed" in repr(jax.tree.map(lambda a: a[1], many))


def test_a_model_that_writes_to_x_spoils_nothing():
    def shifted(p, x):
        x -= 1
        return decay(p, x + 1)

    x = X.copy()
    found = jaxde.fit(jaxde.host(shifted), x, Y, BOX)
    assert_agrees(found, scipys(decay, X, Y, [3, 0.7]))
    np.testing.assert_allclose(found.band(x)[0], decay(found.params, X))
    np.testing.assert_array_equal(x, X)


@pytest.mark.slow
def test_a_fit_that_ends_on_a_bound_says_so():
    found = jaxde.fit(decay, X, Y, ([0, 0.5], [5, 6]))  # as curve_fit would take them
    assert repr(found).count("(on a bound)") == 2 and "check the bounds" in repr(found)
    assert np.isnan(found.derived(lambda p: 1 / p[1])[1])
    assert "bound" not in repr(jaxde.fit(decay, X, Y, BOX))


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "cauchy"])
@pytest.mark.parametrize("form", [lambda model: model, jaxde.host])
def test_neither_units_nor_bounds_change_a_fit(form, loss):
    wanted, random = jaxde.fit(decay, X, Y, BOX, loss=loss), np.random.default_rng(0)
    for _ in range(4):
        (of_x, of_y, own), wider = 10 ** random.uniform(-9, 9, 3), 10 ** random.uniform(0, 1.5)
        units = np.array([of_y * own, 1 / of_x])
        model = form(lambda p, x, own: decay(p, x) / own)
        box = np.array([(-1, 10), (0, 5)]) * wider * units[:, None]
        found = jaxde.fit(model, of_x * X, of_y * Y, box, loss=loss, args=own)
        assert_agrees(found, (wanted.params * units, wanted.stderr * units), 1e-3)

"""Fits whose precision, noise or errors have to be found out, on data as instruments give them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxde
from tests.fitting.test_faults import BOX, NOISE, X, Y, assert_agrees, decay, scipys
from tests.helpers import DE, cases

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINE = [(-100, 100)] * 2
SECONDS = np.linspace(0, 600, 40)


def line(p, x):
    return p[0] * x + p[1]


# The fit of `decay`, in units that float32 cannot hold: the model, x, y and the bounds.
WIDE = {
    "time": (lambda p, x: decay(p, (x - 1.7e9) / 150), 1.7e9 + SECONDS, Y, BOX),
    "level": (lambda p, x: 100 * decay(p, x) + 1e9, X, 100 * Y + 1e9, jnp.array(BOX, jnp.float32)),
    "line": (lambda p, x: decay([p[0], p[1] - 1e7], x), X, Y, [(0, 10), (1e7, 1e7 + 5)]),
}


@pytest.mark.parametrize("case", cases(WIDE, slow=["level", "line"]))
def test_a_fit_has_float64_whatever_jax_is_set_to(case):
    params, errors = scipys(decay, X, Y, [3, 0.7])
    with jax.enable_x64(False):
        found = jaxde.fit(*WIDE[case])
        ratio = found.derived(lambda p: jnp.log(p[0]))
        assert not jax.config.jax_enable_x64
    assert_agrees(found, (params + [0, 1e7 * (case == "line")], errors))
    np.testing.assert_allclose(ratio, [np.log(params[0]), errors[0] / params[0]], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", [*WIDE, "plain", "exact"])
def test_inside_jit_float32_is_right_or_fails(case):
    plain = decay, X, decay([3, 0.7], X) if case == "exact" else Y, BOX
    model, x, y, box = WIDE.get(case, plain)
    with jax.enable_x64(False):
        found = jax.jit(lambda y: jaxde.fit(model, x, y, box, algorithm=DE, max_evals=600))(y)
    assert found.result.success == (case not in WIDE) == np.isfinite(found.params).all()
    assert ("float32 cannot hold" in repr(found)) == (case in WIDE)


def test_a_model_that_breaks_in_float64_is_fitted_in_float32():
    def stepped(p, x):
        return jax.lax.scan(
            lambda a, b: (a + p[0] * b,) * 2, jnp.float32(0), jnp.diff(x, prepend=0)
        )[1]

    with jax.enable_x64(False):
        found = jaxde.fit(stepped, X, 3 * X + 0.1 * NOISE, [(0, 9)], algorithm=DE, max_evals=300)
    assert_agrees(found, scipys(lambda p, x: p[0] * x, X, 3 * X + 0.1 * NOISE, [3]), 1e-3)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
@pytest.mark.parametrize("sigma", [None, 0.05])
def test_a_wild_value_changes_nothing(loss, sigma):
    random, found = np.random.default_rng(0), []
    for wild in 1e6, 2**31 - 1, -1e20, 9.97e36, 1e300:
        y = np.where(np.arange(40) == random.integers(40), wild, Y)
        found.append(jaxde.fit(jaxde.host(decay), X, y, BOX, loss=loss, sigma=sigma))
    clean = jaxde.fit(jaxde.host(decay), X, Y, BOX, loss=loss, sigma=sigma)
    for one in found:
        assert np.all(np.abs(one.params - clean.params) < 0.7 * clean.stderr)
        np.testing.assert_allclose(one.stderr, clean.stderr, 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_fill_value_inside_jit_in_float32(loss):
    rows = np.tile(3 * X + 1 + 0.05 * NOISE, (3, 1))
    rows[:, 7] = 2**31 - 1, -1e20, 9.97e36
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(lambda y: jaxde.fit(line, X, y, LINE, loss=loss)))(rows)
    assert np.all(np.abs(found.params[:, 0] - 3) < 0.02) and np.all(found.stderr[:, 0] < 0.01)


@pytest.mark.parametrize("level", [np.full(40, 20.0), 3 * X + 1])
def test_exact_readings_with_outliers_are_fitted_exactly(level):
    y = level + np.bincount([3, 30, 9], [7.3, 11.4, 1e20], 40)
    found = jaxde.fit(jaxde.host(line), X, y, LINE, loss="huber")
    np.testing.assert_allclose(line(found.params, X), level, atol=1e-3)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_rounded_readings_are_no_outliers(loss):
    x, random, misses = np.linspace(0, 10, 200), np.random.default_rng(0), []
    for unit in [1, 0.1, 2.5e-7] * 4:
        y = unit * np.round(20 + 0.05 * x + random.normal(0, 0.3, 200))
        found = jaxde.fit(jaxde.host(line), x, y, unit * np.array(LINE), loss=loss)
        misses.append((found.params[0] - 0.05 * unit) / found.stderr[0])
        assert 0.007 < found.stderr[0] / unit < 0.014  # least squares have 0.010
    assert np.abs(misses).max() < 3.5


def test_a_baseline_of_zeros_does_not_set_the_scale():
    def hump(p, x):
        return p[0] * np.maximum(1 - (x - p[1]) ** 2 / 0.5, 0)

    x, random = np.linspace(0, 4, 200), np.random.default_rng(0)
    y = hump([5, 2], x) + (hump([5, 2], x) > 0) * random.normal(0, 0.1, 200)
    found = jaxde.fit(jaxde.host(hump), x, y, [(0, 9), (1, 3)], loss="huber")
    np.testing.assert_allclose(found.stderr, scipys(hump, x, y, [5, 2])[1], 0.3)


def test_an_onset_has_an_honest_error_or_none():
    x, random = np.linspace(0, 10, 41), np.random.default_rng(0)
    onset = jaxde.host(lambda p, x: p[0] * np.maximum(x - p[1], 0))
    fits = [
        jaxde.fit(onset, x, random.poisson(onset([3, 3.1], x)), [(0, 9)] * 2, loss="poisson")
        for _ in range(12)
    ]
    errors = np.array([found.stderr[1] for found in fits])
    assert not (errors < 0.06).any() and 0 < np.isnan(errors).sum() < 12
    found = fits[np.isnan(errors).argmax()]
    assert np.isnan(found.derived(lambda p: 2 * p[1])[1]) and "kink" in repr(found)


@pytest.mark.parametrize(("gain", "words"), [(37.3, "holds [0-9.]+:"), (37, "multiples of 37")])
def test_counts_times_a_gain_are_refused(gain, words):
    y = gain * np.random.default_rng(0).poisson(decay([50, 0.5], X))
    with pytest.raises(ValueError, match=f"is for counts.*{words}"):
        jaxde.fit(decay, X, y, BOX, loss="poisson")


def two(p, x):
    return {"a": decay(p[:2], x["a"]), "b": decay(p[2:], x["b"])}


@pytest.mark.parametrize("form", cases([jaxde.host, jax.jit], slow=[jax.jit]))
def test_each_data_set_has_its_own_scale(form):
    x = {"a": X, "b": X[:7]}
    y = {"a": Y, "b": decay([3, 0.7], x["b"]) + 5e-4 * NOISE[-7:]}
    apart = [scipys(decay, x[name], y[name], [3, 0.7]) for name in x]
    found = jaxde.fit(form(two), x, y, BOX * 2)
    assert_agrees(found, np.hstack(apart), 1e-3)
    np.testing.assert_allclose(found.residuals["a"], decay(found.params, X) - Y, atol=1e-12)


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_the_units_of_one_data_set_change_nothing(loss):
    def fitted(unit):
        model = jaxde.host(lambda p, x: {"a": decay(p, x), "b": unit * decay(p, x)})
        y = {"a": Y, "b": unit * (decay([3, 0.7], X) + 0.01 * NOISE[::-1])}
        return jaxde.fit(model, X, y, BOX, loss=loss)

    wanted = fitted(1)
    assert np.all(wanted.stderr < 0.3 * scipys(decay, X, Y, [3, 0.7])[1])
    for unit in 1e-9, 1e7:
        assert_agrees(fitted(unit), (wanted.params, wanted.stderr), 1e-2)


def mixture(p, x):
    return p[0] * np.e**-x + p[1] * np.e ** (-0.3 * x)


MIXED = mixture([0.3, 0.7], X) + 0.05 * NOISE
WHOLE = jaxde.Constraint(lambda p: p[0] + p[1], 1, 1)
RULES = {
    "equality": WHOLE,
    "redundant": [WHOLE, optimize.LinearConstraint([[2, 2]], 2, 2), lambda p: p[0] - 0.9],
    "host": jaxde.Constraint(jaxde.host(lambda p: p[0] + p[1]), 1, 1),
    "inequality": lambda p: 1 - p[0] - p[1],
}


@pytest.mark.parametrize("rule", cases(RULES, slow=set(RULES) - {"equality"}))
def test_errors_lie_along_the_active_constraints(rule):
    y = MIXED - 0.05 * (rule == "inequality")
    found = jaxde.fit(mixture, X, y, [(0, 1)] * 2, constraints=RULES[rule], max_evals=1500)
    (share,), (error,) = scipys(lambda p, x: mixture([p[0], 1 - p[0]], x), X, y, [0.3])
    assert_agrees(found, (np.array([share, 1 - share]), np.full(2, error)), 1e-3)
    assert found.dof == 39 and found.derived(sum)[1] < 1e-6


@pytest.mark.slow
def test_constraints_that_are_idle_or_that_pin_a_parameter():
    def fitted(top):
        return jaxde.fit(mixture, X, MIXED, [(0, 1)] * 2, constraints=lambda p: p[0] - top)

    assert_agrees(fitted(0.9), scipys(mixture, X, MIXED, [0.3, 0.7]), 1e-3)
    alone = scipys(lambda p, x: mixture([0.1, p[0]], x), X, MIXED, [0.7])[1][0]
    np.testing.assert_allclose(jax.jit(fitted)(0.1).stderr, [np.nan, alone], 1e-3)


@pytest.mark.slow
def test_the_derivative_of_a_robust_fits_rss():
    def rss(step):
        return jaxde.fit(decay, X, Y + step * np.cos(9 * X), BOX, loss="soft_l1", sigma=0.05).rss

    assert jax.grad(rss)(0.0) == pytest.approx(float(rss(1e-4) - rss(-1e-4)) / 2e-4, rel=1e-3)


def test_columns_whose_rows_are_in_different_orders_are_refused():
    frame = pd.DataFrame({"x": X, "y": Y})
    with pytest.raises(ValueError, match="different orders"):
        jaxde.fit(decay, frame.x, frame.sort_values("y").y, BOX)

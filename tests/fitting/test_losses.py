"""Robust and Poisson losses, several data sets, and what follows from the covariance."""

import math
import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import jaxde
from bench.models import HARD
from tests.helpers import cases

X = np.linspace(0, 4, 60)
BOUNDS = {"a": (0, 100), "k": jaxde.Real(1e-2, 10, log=True)}
FORMS = pytest.mark.parametrize("form", [lambda model: model, jaxde.host], ids=["jax", "host"])


def decay(p, x):
    return p["a"] * np.e ** (-p["k"] * x)


CLEAN = decay({"a": 20, "k": 1.2}, X)


def measured(loss, seed, shape=()):
    random = np.random.default_rng(seed)
    if loss == "poisson":
        return random.poisson(CLEAN, (*shape, 60)).astype(float)
    wild = (random.random((*shape, 60)) < 0.08) & (loss != "linear")
    return CLEAN + 0.3 * random.normal(size=wild.shape) * np.where(wild, 20, 1)


@FORMS
@pytest.mark.parametrize("loss", cases(["soft_l1", "huber", "cauchy"], slow=["huber", "cauchy"]))
def test_a_robust_loss_is_scipys(form, loss):
    y = measured(loss, 0)
    found = jaxde.fit(form(decay), X, y, BOUNDS, sigma=0.3, loss=loss)

    def misses(p):
        return (decay({"a": p[0], "k": p[1]}, X) - y) / 0.3

    wanted = optimize.least_squares(misses, [20, 1.2], loss=loss, ftol=1e-15, xtol=1e-15)
    np.testing.assert_allclose(list(found.params.values()), wanted.x, 1e-6)
    np.testing.assert_allclose(found.residuals, wanted.fun, atol=1e-4)


@FORMS
def test_the_poisson_loss_is_the_likelihood(form):
    y = measured("poisson", 0)
    found = jaxde.fit(form(decay), X, y, BOUNDS, loss="poisson")

    def surprise(p):
        return -stats.poisson.logpmf(y, decay({"a": p[0], "k": p[1]}, X)).sum()

    a, k = wanted = optimize.fmin(surprise, [20, 1.2], xtol=1e-9, ftol=1e-13, disp=False)
    np.testing.assert_allclose(list(found.params.values()), wanted, 1e-6)
    mean = decay({"a": a, "k": k}, X)
    slopes = np.stack([mean / a, -X * mean])
    np.testing.assert_allclose(found.covariance, np.linalg.inv(slopes / mean @ slopes.T), 1e-5)
    assert (y == 0).sum() > 5
    assert found.rss == pytest.approx(2 * (surprise(wanted) + stats.poisson.logpmf(y, y).sum()))
    np.testing.assert_allclose(found._fitted(y, np.asarray(found.residuals)), mean, 1e-5)


CASES = [(loss, None) for loss in ("linear", "soft_l1", "huber", "cauchy", "poisson")]
CASES += [(loss, 0.3) for loss in ("linear", "soft_l1", "huber", "cauchy")]


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "sigma"), CASES)
def test_intervals_cover_the_truth_95_times_in_100(loss, sigma):
    options = {"sigma": sigma, "loss": loss, "algorithm": "de", "max_evals": 300}
    many = jax.jit(jax.vmap(lambda y: jaxde.fit(decay, X, y, BOUNDS, **options)))(
        measured(loss, 1, (1000,))
    )
    pairs = [
        ((many.params[name], many.stderr[name]), truth) for name, truth in [("a", 20), ("k", 1.2)]
    ]
    pairs += [(many.derived(lambda p: p["a"] / p["k"]), 20 / 1.2), (many.band(X[20:21]), CLEAN[20])]
    for (value, error), truth in pairs:
        assert 0.915 < np.mean(np.abs(value - truth) < 1.96 * error) < 0.975


def both(p, x):
    return {name: decay({"a": p[name], "k": p["k"]}, x[name]) for name in ("warm", "cold")}


TIMES = {"warm": X, "cold": X[:25]}
SHARED = {"warm": (0, 100), "cold": (0, 100), "k": (0, 10)}
SETS = {"warm": measured("linear", 2), "cold": measured("linear", 3)[:25] / 4}
SIGMA = {"warm": 0.3, "cold": np.full(25, 0.075)}


@pytest.mark.slow
@FORMS
def test_several_data_sets_derived_values_and_bands_are_lmfits(form):
    found = jaxde.fit(form(both), TIMES, SETS, SHARED, sigma=SIGMA)
    start = lmfit.create_params(cold=5, k=1, warm=20, life={"expr": "log(2) / k"})
    start.add("at", expr="cold * exp(-0.5 * k)")

    def misses(p):
        curves = both(p.valuesdict(), TIMES)
        return np.concatenate([(curves[name] - SETS[name]) / SIGMA[name] for name in SETS])

    theirs = lmfit.minimize(misses, start, scale_covar=False, ftol=1e-14)
    assert found.names == theirs.var_names and found.dof == theirs.nfree
    assert found.reduced_chi2 == pytest.approx(theirs.redchi)
    np.testing.assert_allclose(found.covariance, theirs.covar, 1e-4)
    assert found.correlation[0, 1] == pytest.approx(theirs.params["cold"].correl["k"], 1e-4)
    band = [part["cold"][0] for part in found.band({"warm": [1, 2], "cold": [0.5]})]
    for ours, name in [
        (found.derived(lambda p: jnp.log(2) / p["k"]), "life"),
        (found.derived(lambda p: math.log(2) / float(p["k"])), "life"),
        (band, "at"),
    ]:
        np.testing.assert_allclose(
            ours, [theirs.params[name].value, theirs.params[name].stderr], 1e-4
        )
    assert {name: a.shape for name, a in found.residuals.items()} == {"warm": (60,), "cold": (25,)}

    cold, _, warm, _ = found.plot().axes
    assert (cold.get_ylabel(), warm.get_ylabel()) == ("cold", "warm")
    outline = cold.collections[-1].get_paths()[0].vertices
    reach = np.ptp(outline[outline[:, 0] == 0, 1])
    assert reach == pytest.approx(2 * 1.96 * float(found.stderr["cold"]), rel=1e-4)
    pyplot.close("all")


@pytest.mark.slow
@FORMS
def test_all_of_it_under_jit_and_vmap(form):
    def summary(scale):
        y = {name: scale * part for name, part in SETS.items()}
        found = jaxde.fit(form(both), TIMES, y, SHARED, sigma=SIGMA, loss="huber")
        derived = found.derived(lambda p: p["warm"] / p["cold"])
        return found.params, found.correlation, found.reduced_chi2, derived, found.band(TIMES)

    many = jax.tree.map(lambda a: a[1], jax.jit(jax.vmap(summary))(jnp.array([1.0, 0.9])))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4), many, summary(0.9))


@pytest.mark.slow
def test_what_the_data_determine_has_an_error_although_its_parts_have_none():
    def model(p, x, label, more):
        return decay({"a": p["a"] * p["twin"] * more, "k": p["k"]}, x)

    y, options = measured("linear", 0), {"algorithm": "de", "max_evals": 300}
    found = jaxde.fit(model, X, y, BOUNDS | {"twin": (1, 2)}, args=("text", 1.0), **options)
    wanted = jaxde.fit(decay, X, y, BOUNDS)
    assert found.derived(lambda p: p["a"] * p["twin"])[1] == pytest.approx(
        float(wanted.stderr["a"]), 0.02
    )
    assert found.derived(lambda p: p["a"] + p["twin"])[1] == np.inf
    np.testing.assert_allclose(found.band(X)[1], wanted.band(X)[1], 0.02)
    assert "cannot determine" in repr(pickle.loads(pickle.dumps(found)))


def test_the_table_shows_strong_correlations():
    line = jaxde.host(lambda p, x: p["level"] + p["slope"] * x)
    found = jaxde.fit(
        line, X + 10, measured("linear", 0) - CLEAN, dict.fromkeys(["level", "slope"], (-9, 9))
    )
    wanted = -np.mean(X + 10) / np.sqrt(np.mean((X + 10) ** 2))
    assert f"correlation of level and slope: {wanted:.3f}" in repr(found)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"loss": "l1"}, "unknown loss 'l1'.*soft_l1"),
        ({"loss": "poisson", "y": CLEAN - 1}, "for counts, but y has negative"),
        ({"loss": "poisson", "sigma": 1}, "drop sigma"),
        ({"y": {"one": CLEAN}}, r"returned one array, but y has the keys \['one'\]"),
        ({"model": lambda p, x: {"b": x}, "y": {"a": CLEAN}}, r"keys \['b'\], but y has the keys"),
        ({"model": jaxde.host(lambda p, x: {"b": x})}, r"keys \['b'\], but y has one array"),
        ({"y": {"a": CLEAN}, "sigma": {"b": 1}}, "must have the keys of y"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(ValueError, match=words):
        jaxde.fit(**{"model": decay, "x": X, "y": CLEAN, "bounds": BOUNDS} | change)


@pytest.mark.slow
def test_an_easy_fit_needs_no_search_and_options_keep_their_meaning():
    y = measured("linear", 0)
    found = jaxde.fit(decay, X, y, BOUNDS)
    assert found.result.nfev < 2000 and found.result.fun == pytest.approx(
        float(found.rss), rel=1e-4
    )
    told = jaxde.fit(decay, X, y, BOUNDS, algorithm="de", target=2 * float(found.rss))
    assert told.result.status == jaxde.Status.TARGET and told.result.fun > told.rss


@pytest.mark.slow
def test_the_derivative_with_respect_to_the_data():
    y, push = measured("linear", 0), np.cos(X)

    def rate(step):
        return jaxde.fit(decay, X, y + step * push, BOUNDS).params["k"]

    assert jax.grad(rate)(0.0) == pytest.approx(float(rate(1e-3) - rate(-1e-3)) / 2e-3, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["four peaks", "weak tone", "narrow line on a decay"])
def test_hard_fits_reach_the_global_minimum(name):
    family, misses = HARD[name], 0
    for truth, y in zip(*family.drawn(10, seed=5), strict=True):
        lowest = optimize.least_squares(
            lambda p, y=y: family.model(p, family.x, np) - y, truth
        ).cost
        misses += jaxde.fit(family.curve, family.x, y, family.box).rss > 2 * lowest * (1 + 1e-6)
    assert misses <= 1

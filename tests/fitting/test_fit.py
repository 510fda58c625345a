"""``fit``, against NIST's certified values and SciPy's ``curve_fit``."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.optimize import curve_fit

import jaxde
from bench.problems import NIST_MODELS, dataset
from tests.helpers import DE, cases, python

X = np.linspace(0, 4, 25)
SIGMA = 0.02 + 0.02 * X
Y = 3 * np.exp(-0.7 * X) + SIGMA * np.random.default_rng(0).normal(size=25)
BOUNDS = {"a": (0, 10), "k": jaxde.Real(1e-3, 1e2, log=True)}


def decay(p, x):
    return p["a"] * np.e ** (-p["k"] * x)


def fit(model=decay, x=X, y=Y, bounds=BOUNDS, **options):
    return jaxde.fit(model, x, y, bounds, **{"algorithm": DE, "max_evals": 900, **options})


def canonical(name, params, stderr):
    """With a model's interchangeable terms in one order, and its free signs positive."""
    size, key = {"Gauss3": (2, 1), "ENSO": (3, 0)}.get(name, (None, None))
    both = np.stack([params, stderr])
    if size and params[size + key] > params[size + 3 + key]:
        both[:, size : size + 6] = np.roll(both[:, size : size + 6], 3, axis=1)
    return both


@pytest.mark.parametrize(
    "name",
    cases(NIST_MODELS, slow=set(NIST_MODELS) - {"Bennett5"}),
)
def test_nists_certified_values(shared, name):
    given = dataset(shared / "problems" / "nist", name)
    found = jaxde.fit(lambda b, x: NIST_MODELS[name](b, x, jnp), given.x, given.y, given.box)
    assert found.rss == pytest.approx(given.rss, rel=1e-6)
    np.testing.assert_allclose(
        canonical(name, found.params, found.stderr), canonical(name, *given[4:]), 1e-4
    )


@pytest.mark.parametrize("sigma", [None, SIGMA])
@pytest.mark.parametrize("model", [decay, jaxde.host(decay)])
def test_it_agrees_with_curve_fit(model, sigma):
    found = fit(model, sigma=sigma)
    start = [found.params["a"], found.params["k"]]
    params, covariance = curve_fit(
        lambda x, a, k: a * np.exp(-k * x), X, Y, start, sigma, sigma is not None
    )
    np.testing.assert_allclose(start, params, 1e-7)
    np.testing.assert_allclose(found.covariance, covariance, 1e-5)
    np.testing.assert_allclose(list(found.stderr.values()), np.sqrt(np.diag(covariance)), 1e-5)
    np.testing.assert_allclose(
        found.residuals, (decay(found.params, X) - Y) / (1 if sigma is None else sigma), atol=1e-12
    )


@pytest.mark.parametrize("model", [decay, jaxde.host(decay)])
def test_under_jit_and_vmap(model):
    many = jax.jit(jax.vmap(lambda y: fit(model, y=y)))(jnp.stack([Y, 2 * Y]))
    one = fit()
    np.testing.assert_allclose(many.params["a"], np.array([1, 2]) * one.params["a"], 1e-6)
    np.testing.assert_allclose(many.stderr["k"], np.ones(2) * one.stderr["k"], 1e-5)


def test_forms_of_data_and_missing_points():
    holes = np.arange(25) % 5 == 0
    wanted = fit(x=X[~holes], y=Y[~holes])
    x, y = np.where(holes, np.nan, X), np.where(holes, np.nan, Y)
    frame = pd.DataFrame({"x": x, "y": y}, index=np.arange(25)[::-1]).astype("Float64")
    for given in (x.tolist(), y.tolist()), (frame.x, frame.y), (X, np.ma.masked_array(Y, holes)):
        found = fit(decay, *given)
        np.testing.assert_allclose(found.covariance, wanted.covariance, 1e-6)
        np.testing.assert_array_equal(np.isnan(found.residuals), holes)


@pytest.mark.slow
def test_complex_data_count_as_two_parts():
    found = fit(lambda p, x: decay(p, x) * (1 + 2j), y=Y + 2j * Y)
    parts = fit(lambda p, x: jnp.concatenate([decay(p, x), 2 * decay(p, x)]), y=np.append(Y, 2 * Y))
    np.testing.assert_allclose(found.covariance, parts.covariance, 1e-6)
    assert found.residuals.shape == Y.shape and np.iscomplexobj(found.residuals)


def test_errors_that_do_not_exist():
    def model(p, x):
        return (
            p["a"] * p["twin"] * jnp.exp(-p["k"] * x)
            + p["fixed"]
            + p["n"]
            + p["edge"] * x
            + 0 * p["idle"]
        )

    more = {
        "twin": (1, 2),
        "fixed": (0, 0),
        "n": jaxde.Integer(0, 3),
        "edge": (0.1, 1),
        "idle": (0, 1),
    }
    errors = fit(model, bounds=BOUNDS | more, max_evals=4000).stderr
    assert [name for name in errors if np.isnan(errors[name])] == ["edge", "fixed", "n"]
    assert [name for name in errors if np.isinf(errors[name])] == ["a", "idle", "twin"]


@pytest.mark.slow
def test_float32_says_when_it_limits_the_result():
    with jax.enable_x64(False):
        raised = jax.jit(lambda level: fit(lambda p, x: decay(p, x) + level, y=Y + level))
        assert not raised(0.0).limited and "float32 limits" in repr(raised(1e4))
        assert fit(jaxde.host(decay)).rss.dtype == np.float64


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": Y[1:]}, r"x has shape \(25,\) but y has shape \(24,\)"),
        ({"y": np.tile(Y, 2)}, r"y has shape \(50,\): give x and y"),
        ({"sigma": np.where(X > 1, 0, 1)}, "sigma must be positive.*point 7"),
        ({"sigma": [1, 2]}, "sigma must be one real number"),
        ({"x": [1], "y": [2]}, "1 points, fewer than the 2 parameters"),
        ({"y": Y * np.inf}, "infinite"),
    ],
)
def test_bad_data(change, words):
    with pytest.raises(ValueError, match=words):
        fit(**change)


@pytest.mark.slow
def test_the_table_and_the_plots():
    found = fit(sigma=SIGMA, runs=5, history=True)
    assert f"k  {float(found.params['k']):.9g} ± {float(found.stderr['k']):.3g}" in repr(found)
    top, bottom = found.plot().axes
    np.testing.assert_array_equal(top.lines[0].get_ydata(), Y)
    np.testing.assert_allclose(
        top.lines[-1].get_ydata(), decay(found.params, top.lines[-1].get_xdata())
    )
    np.testing.assert_array_equal(bottom.lines[0].get_ydata(), found.residuals)
    (axes,) = found.result.plot().axes
    np.testing.assert_allclose(
        axes.lines[0].get_ydata(), np.median(found.result.history["fun"], axis=0)
    )
    pyplot.close("all")
    with pytest.raises(ValueError, match="history=True"):
        fit().result.plot()


@pytest.mark.slow
def test_a_jitted_host_fit_within_a_context_of_x64():
    code = """if True:
        import jax, jaxde, numpy as np
        t, model = np.linspace(0, 4, 20_000), jaxde.host(lambda p, t: p[0] * np.exp(-p[1] * t))
        def fit(y):
            return jaxde.fit(model, t, y, [(0, 9)] * 2, algorithm="de", max_evals=300).params
        with jax.enable_x64(True):
            np.testing.assert_allclose(jax.jit(fit)(3 * np.exp(-0.7 * t)), [3, 0.7], rtol=1e-9)
    """
    done = python("-c", code)
    assert done.returncode == 0, done.stderr


def test_a_whole_number_on_a_log_scale_is_held_like_any_other():
    bounds = BOUNDS | {"n": jaxde.Integer(1, 100, log=True)}
    found = fit(lambda p, x: decay(p, x) + (p["n"] - 7) * x**2, bounds=bounds)
    assert found.params["n"] == 7 and np.isnan(found.stderr["n"])


def test_options_that_only_repeat_the_default_leave_the_search_alone():
    t = np.linspace(0, 1, 20)

    def spent(**options):
        return jaxde.fit(
            lambda p, t: p[0] * t + p[1], t, 2 * t, [(-5, 5)] * 2, **options
        ).result.nfev

    same = {"algorithm": "".join("auto"), "constraints": [], "history": 0, "integers": [False] * 2}
    assert spent(**same) == spent(progress=True) == spent(algorithm="AUTO") == spent() < 2000

"""Models that hold a solver, against closed forms; and the effort that doubt raises."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxde
from bench.models import EASY
from bench.odes import SYSTEMS
from tests.helpers import cases, forget

TIMES, BOX = np.linspace(0, 1, 30), [(0.1, 3), (-3, 3)]


def closed(t, first, rate):
    """The solution of y' = rate y², which has a pole before t = 1 in a third of the box."""
    return first / (1 - rate * first * t)


def solved(way, throw=False, max_steps=400):
    solver = diffrax.Kvaerno5() if way == "implicit" else diffrax.Tsit5()
    adjoint = {} if way == "reverse" else {"adjoint": diffrax.ForwardMode()}
    options = {
        "stepsize_controller": diffrax.PIDController(1e-8, 1e-8),
        "max_steps": max_steps,
    } | adjoint
    term = diffrax.ODETerm(lambda t, y, rate: rate * y**2)

    def model(p, t):
        given = term, solver, 0.0, 1.0, None, p[0], p[1]
        return diffrax.diffeqsolve(*given, saveat=diffrax.SaveAt(ts=t), throw=throw, **options).ys

    return model


def measured(seed):
    return closed(TIMES, 1.0, 0.6) + 0.02 * np.random.default_rng(seed).normal(size=len(TIMES))


def assert_right(found, y):
    params, covariance = curve_fit(closed, TIMES, y, [1.0, 0.6])
    np.testing.assert_allclose(found.params, params, rtol=1e-5)
    np.testing.assert_allclose(found.stderr, np.sqrt(np.diag(covariance)), rtol=1e-3)


WAYS = "forward", "reverse", "implicit"


@pytest.mark.parametrize("way", cases(WAYS, slow=WAYS[1:]))
def test_a_fit_is_that_of_the_closed_form_and_compiles_once(way, compilations):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", category=UserWarning)
        found = jaxde.fit(solved(way), TIMES, measured(0), BOX)
    assert_right(found, measured(0))
    assert found.result.nfev < 2000
    compilations.clear()
    forget()  # so the programs come from the disk
    assert_right(jaxde.fit(solved(way), TIMES, measured(1), BOX, seed=1), measured(1))
    assert not compilations


@pytest.mark.slow
def test_inside_jit_and_vmap():
    data, model = np.stack([measured(0), measured(1)]), solved("forward")
    fits = jax.jit(jax.vmap(lambda y: jaxde.fit(model, TIMES, y, BOX)))(data)
    for row, y in enumerate(data):
        assert_right(jax.tree.map(lambda a, row=row: a[row], fits), y)


@pytest.mark.slow
def test_where_the_derivative_of_a_stiff_solver_raises():
    system, truth = SYSTEMS["enzyme, stiff"], np.array([2.8, 2.2, -0.6])
    found = jaxde.fit(system.model(), system.times, system.measured(truth, 0), system.box)
    assert np.all(np.abs(found.params - truth) < 4 * found.stderr) and found.stderr.max() < 0.02


@pytest.mark.slow
def test_a_coarse_solver_does_not_keep_the_descents_from_agreeing():
    system, truth = SYSTEMS["FitzHugh-Nagumo"]._replace(tolerance=1e-3), np.array([0.2, 0.2, 3])
    found = jaxde.fit(system.model(), system.times, system.measured(truth, 0), system.box)
    assert np.all(np.abs(found.params - truth) < 4 * found.stderr) and found.result.nfev < 10_000


@pytest.mark.parametrize("door", cases(["fit", "minimize"], slow=["minimize"]))
def test_a_solver_that_raises_is_told_not_to(door):
    model = solved("forward", throw=True)
    with pytest.raises(Exception, match=r"(?s)^a solver in your.*maximum number.*throw=False"):
        if door == "fit":
            jaxde.fit(model, TIMES, measured(0), BOX)
        jaxde.minimize(lambda p: model(p, jnp.ones(1))[0], BOX, algorithm="de", max_evals=200)


@pytest.mark.parametrize("way", cases(["forward", "implicit"], slow=["implicit"]))
def test_a_fit_that_the_solvers_limit_holds_back_is_no_success(way):
    model = solved(way, max_steps=100 if way == "implicit" else 13)
    assert not np.isfinite(model(jnp.array([1.0, 0.6]), TIMES)).all()
    with pytest.warns(UserWarning, match="max_steps"):
        found = jaxde.fit(model, TIMES, measured(0), BOX)
    assert not found.result.success and np.isnan(found.stderr).all()


@pytest.mark.parametrize("wrap", cases([jax.jit, None], slow=[jax.jit]))
def test_a_bisection_has_its_true_errors_though_its_derivative_is_zero(wrap):
    def model(p, t):
        def halved(ends):
            middle = (ends[0] + ends[1]) / 2
            is_low = middle**3 < p[1] + t
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        going = lambda ends: jnp.max(ends[1] - ends[0]) > 1e-13  # noqa: E731
        return p[0] * jax.lax.while_loop(going, halved, (0 * t, 0 * t + 4))[0]

    def fit(y):
        return jaxde.fit(model, TIMES, y, [(0.1, 5), (0.01, 5)])

    y = 2 * np.cbrt(0.5 + TIMES) + 0.01 * np.random.default_rng(0).normal(size=len(TIMES))
    params, covariance = curve_fit(lambda t, a, b: a * np.cbrt(b + t), TIMES, y, [2, 0.5])
    found = (wrap(fit) if wrap else fit)(y)
    np.testing.assert_allclose(found.params, params, rtol=1e-6)
    np.testing.assert_allclose(found.stderr, np.sqrt(np.diag(covariance)), rtol=1e-3)


def test_narrow_peaks_take_more_descents_and_no_search():
    family = EASY["narrow peak in a wide box"]
    for seed, (truth, y) in enumerate(zip(*family.drawn(20, seed=5), strict=True)):
        found = jaxde.fit(family.curve, family.x, y, family.box, seed=seed)
        assert found.rss <= np.sum((family.model(truth, family.x, np) - y) ** 2)
        assert found.result.nfev < 15_000

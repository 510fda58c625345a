"""Host functions that are slow, fail or hang, and going on from a result."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from scipy import optimize

import jaxde
from jaxde import Constraint, Status, host
from tests.helpers import BOX, Recorder, rastrigin, solve, sphere


def workers():
    found = psutil.Process().children(recursive=True)
    return [p for p in found if p.status() != "zombie" and "LokyProcess" in " ".join(p.cmdline())]


@pytest.mark.slow
def test_a_simulator_that_raises_hangs_and_dies():
    def simulate(x):
        if x[0] < -4:
            raise KeyError("mesh")
        if x[0] > 4.9:
            time.sleep(3600)
        if x[1] > 4.9:
            os._exit(1)
        return float(((x - 1) ** 2).sum())

    fun, starts = host(simulate, workers=2, timeout=1.5, on_error="skip"), [[-5, 0], [5, 0], [0, 5]]
    with pytest.warns(UserWarning) as caught:
        result = solve(fun, max_evals=900, x0=starts)
    (text,) = [str(warning.message) for warning in caught]
    assert all(
        word in text for word in ("raised an", "timed out", "lost their", "KeyError: 'mesh'")
    )
    assert result.fun < 1e-3 and result.nfev == 900 and not workers()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("vectorized", [False, True])
def test_only_the_points_at_fault_are_skipped(vectorized, wrap):
    def raising(x):
        assert (x[..., 0] > -2).all()
        return ((x - 1) ** 2).sum(axis=-1)

    with pytest.warns(UserWarning, match="AssertionError"):
        found = jax.block_until_ready(
            wrap(lambda: solve(host(raising, vectorized, on_error="skip"), max_evals=200))()
        )
    assert (
        found.fun
        == wrap(
            lambda: solve(host(lambda x: sphere(x) if x[0] > -2 else np.nan), max_evals=200)
        )().fun
    )


def test_a_first_population_that_fails_wholly_raises():
    with pytest.raises(KeyError, match="typo"):
        solve(host(lambda x: {}["typo"], on_error="skip"))


@pytest.mark.slow
def test_max_time_does_not_wait_for_a_worker():
    def simulate(x):
        time.sleep(3600 if x[0] == 5 else 0)
        return float(x @ x)

    result = solve(host(simulate, workers=2), x0=[[1, 1], [5, 5]], max_time=1.5)
    assert result.status == Status.MAX_TIME and result.fun <= 2 and not workers()


def test_one_simulation_serves_value_and_constraints():
    calls = []
    fun = host(lambda x: calls.append(x) or (sphere(x), [x.sum() - 1, -9]), with_constraints=True)
    result = solve(fun, max_evals=1000, polish=True)
    assert len(calls) == result.nfev and result.violation == 0
    assert result.fun == pytest.approx(0.5, abs=1e-10)
    with pytest.raises(TypeError, match="pair"):
        solve(host(sphere, with_constraints=True))


def test_the_cache_lasts_for_one_call():
    calls = []
    fun = host(lambda x: calls.append(tuple(x)) or sphere(x), cache=True)
    for repeats in 1, 2:
        result = solve(fun, [(0, 4)] * 2, 2000, integers=[True] * 2)
        assert result.nfev == 2000 and result.fun == 0 and len(calls) == repeats * len(set(calls))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize(
    "rule",
    [
        Constraint(lambda x: x.sum() - 1, keep_feasible=True),
        optimize.NonlinearConstraint(
            lambda x: [float(x.sum()), x[0]], -np.inf, [1, 9], keep_feasible=[True, False]
        ),
    ],
)
def test_keep_feasible(rule, wrap):
    seen = Recorder(lambda x: ((x - 1) ** 2).sum(axis=1))
    assert wrap(lambda: solve(host(seen, True), constraints=rule))().fun == pytest.approx(
        0.5, abs=1e-4
    )
    assert np.sum(seen.x, axis=1).max() <= 1


def test_a_traced_value_is_not_read_where_it_is_barred():
    rule = Constraint(lambda x: x[0] + 4.99, keep_feasible=True)  # found only by its violation
    found = solve(lambda x: jnp.where(x[0] > -4.99, jnp.nan, sphere(x)), constraints=rule)
    assert found.x.tolist() == pytest.approx([-4.99, 1], abs=1e-2)


def test_a_host_function_works_in_float64_whatever_jax_is_set_to():
    centre = 1 + 1e-10
    with jax.enable_x64(False):
        result = solve(
            host(lambda x: sphere(x, centre)), max_evals=6000, constraints=lambda x: x[0] - 4
        )
        assert abs(result.x - centre).max() < 1e-12 and not jax.config.jax_enable_x64
        assert type(result.x) is np.ndarray and isinstance(result.fun, float)
        assert solve(host(sphere), np.float32(BOX), 60).x.dtype == np.float32


def test_a_polish_by_differences():
    assert (
        solve(host(sphere), max_evals=300, polish=True).fun
        < 1e-12
        < solve(host(sphere), max_evals=300).fun
    )


@pytest.mark.slow
def test_compat_sends_constraints_to_the_workers():
    here = os.getpid()
    rule = optimize.NonlinearConstraint(lambda x: float(os.getpid() == here), -1, 0.5)
    options = {"workers": 2, "updating": "deferred", "maxiter": 1, "polish": False}
    assert (
        jaxde.compat.differential_evolution(lambda x: x @ x, BOX, constraints=rule, **options).maxcv
        == 0
    )


def test_bad_options():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="workers=N"):
        host(sphere, workers=pool, timeout=1)
    for name, value in ("timeout", 0), ("on_error", "ignore"):
        with pytest.raises(ValueError, match=name):
            host(sphere, **{name: value})


def test_ctrl_c_carries_every_finished_simulation():
    values = []

    def simulate(x):
        if len(values) == 50:
            raise KeyboardInterrupt
        values.append(-float(len(values)))
        return values[-1]

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(host(simulate))
    result = caught.value.result
    assert (result.fun, result.nfev, result.status) == (-49, 50, Status.INTERRUPTED)


def test_the_population_starts_another_search():
    first, seen = solve(sphere, max_evals=300), Recorder(lambda x: ((x - 1) ** 2).sum(axis=1))
    assert solve(host(seen, True), max_evals=30, x0=first.population).fun == pytest.approx(
        first.fun
    )
    np.testing.assert_array_equal(seen.x, first.population)


def test_a_larger_budget_goes_on(tmp_path):
    options = {"checkpoint": tmp_path / "a", "history": True}
    first, later = (solve(rastrigin, max_evals=n, **options) for n in (300, 900))
    unbroken = solve(rastrigin, max_evals=900, history=True)
    np.testing.assert_array_equal(later.population, unbroken.population)
    np.testing.assert_array_equal(later.history["fun"], unbroken.history["fun"])
    assert later.nfev == 900 and later.fun < first.fun


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"algorithm": "auto"}]
    + [
        pytest.param(o, marks=pytest.mark.slow)
        for o in ({"algorithm": "l-srtde"}, {"algorithm": "jso", "polish": True})
    ],
)
def test_so_does_a_method_whose_sizes_follow_the_budget(options, tmp_path):
    calls = []
    fun = host(lambda x: calls.append(x) or float(np.abs(x - 1).sum()))
    first, later = (
        solve(fun, max_evals=n, checkpoint=tmp_path / "a", **options) for n in (200, 2500)
    )
    assert later.nfev == 2500 and len(calls) <= 2502 and later.fun < first.fun / 10

"""``asynchronous=True``, and the log."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest

import jaxde
from tests.helpers import BOX, cases, solve, sphere

SPACE = {"r": (0, 5), "n": jaxde.Integer(1, 5), "wood": jaxde.Choice(["oak", "ash"])}


def brittle(p):
    if p["n"] == 5:
        raise RuntimeError("no mesh")
    return (p["r"] - 2) ** 2 + p["n"] + (p["wood"] == "ash"), 3 - p["r"]


def test_no_worker_waits_for_a_slow_one():
    others, done = [], threading.Event()

    def simulate(x):
        others.append(x)
        if len(others) == 12:  # in lock step, its batch would hold up all
            assert done.wait(30)
        elif len(others) >= 150:
            done.set()
        return sphere(x)

    with ThreadPoolExecutor(4) as pool:
        fun = jaxde.host(simulate, workers=pool, asynchronous=True)
        result = jaxde.minimize(fun, BOX, max_evals=200, history=True, x0=[4, 4])
    assert result.nfev == len(others) == 200 and result.fun < 1e-8 and others[0].tolist() == [4, 4]
    assert result.history["fun"][-1] == result.fun and (np.diff(result.history["fun"]) <= 0).all()


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize("workers", cases([1, "threads", 2, "dask"], slow=[2, "dask"]))
def test_the_log_has_every_evaluation(workers, asynchronous, request):
    with ThreadPoolExecutor(3) as pool, pytest.warns(UserWarning, match="no mesh") as heard:
        workers = request.getfixturevalue("cluster") if workers == "dask" else workers
        options = {"on_error": "skip", "with_constraints": True, "asynchronous": asynchronous}
        fun = jaxde.host(brittle, workers=pool if workers == "threads" else workers, **options)
        rule = jaxde.host(lambda p: 2 - p["n"])
        result = jaxde.minimize(fun, SPACE, max_evals=150, constraints=rule, log=True)
    assert [a.filename for a in heard if "no mesh" in str(a.message)] == [__file__]
    assert result.fun == pytest.approx(3, abs=0.01) and result.x["wood"] == "oak"
    log = pd.DataFrame(result.log)
    good = log[log["n"] < 5]
    assert len(log) == 150 and set(log["error"].drop(good.index)) == {"RuntimeError: no mesh"}
    assert good["error"].isna().all() and (good["seconds"] > 0).all()
    np.testing.assert_allclose(good["value"], [brittle(row)[0] for _, row in good.iterrows()])
    np.testing.assert_allclose(good["violation"], (3 - good["r"]).clip(0) + (good["n"] < 2))


def test_the_log_of_several_runs_under_a_traced_constraint():
    fun, rule = jaxde.host(lambda x: (x**2).sum(axis=1), vectorized=True), lambda x: 1 - x[0]
    result = solve(fun, max_evals=90, runs=2, constraints=rule, log=True)
    log = pd.DataFrame(result.best().log)
    assert log.groupby("run").size().tolist() == [90, 90]
    np.testing.assert_allclose(log["violation"], (1 - log["x[0]"]).clip(0))
    np.testing.assert_array_equal(
        log[log["violation"] == 0].groupby("run")["value"].min(), result.fun
    )
    assert solve(fun, max_evals=90).log is None


@pytest.mark.slow
def test_a_hang_or_a_crash_costs_one_point():
    def simulate(x):
        if x[0] < -3:
            time.sleep(60) if x[1] < 0 else os._exit(1)
        return sphere(x)

    fun = jaxde.host(simulate, workers=2, timeout=1, on_error="skip", asynchronous=True)
    with pytest.warns(UserWarning, match="timed out|lost their process"):
        result = jaxde.minimize(fun, BOX, max_evals=60, x0=[[-4, -4], [-4, 4]], log=True)
    assert result.fun < 1e-3 and result.nfev == 60
    assert (pd.notna(result.log["error"]) == (result.log["x[0]"] < -3)).all()


def test_it_stops_as_it_is_told():
    fun = jaxde.host(sphere, asynchronous=True)
    for options, status in [
        ({"target": 0.1}, "TARGET"),
        ({"callback": lambda so_far: so_far.nfev == 20}, "CALLBACK"),
        ({"max_time": 0.05, "max_evals": 1e6}, "MAX_TIME"),
        ({"algorithm": "de", "max_evals": 130}, "MAX_EVALS"),
    ]:
        assert jaxde.minimize(fun, BOX, **options).status == jaxde.Status[status]
    with pytest.raises(ZeroDivisionError):
        jaxde.minimize(jaxde.host(lambda x: 1 / 0, on_error="skip", asynchronous=True), BOX)


def test_what_needs_lock_step_or_python_is_refused(tmp_path):
    fun = jaxde.host(sphere, asynchronous=True)
    for name, value in {"runs": 2, "noisy": True, "tol": 0, "checkpoint": tmp_path / "a"}.items():
        with pytest.raises(ValueError, match=f"cannot go with {name}"):
            jaxde.minimize(fun, BOX, **{name: value})
    with pytest.raises(ValueError, match="cannot go with a JAX transformation"):
        jax.jit(lambda: jaxde.minimize(fun, BOX).x)()
    with pytest.raises(ValueError, match=r"jaxde.host\(fun\)"):
        solve(sphere, log=True)
    with pytest.raises(ValueError, match="cannot be used inside jit"):
        jax.jit(lambda: solve(jaxde.host(sphere), log=True).x)()

"""Variables, noise and workers on input that could be misread without a word."""

import contextlib
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import jaxde
from jaxde import Choice, Integer, Real
from tests.helpers import python, solve, sphere


def test_a_third_argument_that_is_no_flag():
    for kind, third in (Integer, 8), (Real, "uniform"), (Real, 0.1), (Integer, 1):
        with pytest.raises(ValueError, match="is log, which is True or False"):
            kind(8, 64, third)


def test_what_was_meant_as_a_choice():
    for options in [None, Real(0, 1)], [None, {"depth": Integer(1, 4)}]:
        with pytest.raises(ValueError, match="variable among its options"):
            jaxde.Solver("de", {"a": Choice(options)})
    assert (
        jaxde.minimize(jaxde.host(lambda p: -p["on"]), {"on": [False, True]}, max_evals=9).x["on"]
        is True
    )


def test_options_come_back_as_given_and_cannot_be_edited():
    layers = [[8], [8, 8]]

    def fun(p):
        p["layers"].append(0)
        assert len(p["layers"]) <= 3
        return -p["factor"] - len(p["layers"])

    bounds = {"factor": Choice([2, 0.5]), "layers": Choice(layers)}
    found = solve(jaxde.host(fun), bounds, max_evals=60, runs=2)
    assert repr(found.x["factor"].tolist()) == "[2, 2]" and found.best().x["layers"] is layers[1]
    assert layers == [[8], [8, 8]]
    again = solve(jaxde.host(fun), bounds, max_evals=60, x0=found.best().population)
    assert repr(again.x["factor"]) == "2"
    traced = solve(lambda p: -p["factor"], {"factor": bounds["factor"]}, max_evals=60, runs=2)
    assert repr(traced.best().x["factor"]) == "2"


def drawn(x, own):
    return own.random()


@pytest.mark.slow
def test_a_generator_that_every_worker_would_copy():
    random = np.random.default_rng(0)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for fun, args, workers in (
            (lambda x: random.random(), (), 2),
            (drawn, random, 2),
            (drawn, random, pool),
        ):
            with pytest.raises(ValueError, match="repeat the same draws"):
                solve(jaxde.host(fun, workers=workers), max_evals=30, args=args)
    with ThreadPoolExecutor(2) as pool:
        solve(jaxde.host(drawn, workers=pool), max_evals=30, args=random)
    assert solve(jaxde.host(lambda x, idle: x[0], workers=2), max_evals=30, args=random).success


@pytest.mark.parametrize(("workers", "evals"), [(8, 60), (8, 400), (24, 4800)])
def test_a_batch_fills_the_workers(workers, evals, tmp_path):
    def search(workers, **options):
        with ThreadPoolExecutor(workers) as pool:
            return jaxde.minimize(
                jaxde.host(sphere, workers=pool), [(-5, 5)] * 2, max_evals=evals, **options
            )

    found = search(workers, checkpoint=tmp_path / "a")
    assert found.nit <= 1.3 * evals / workers
    assert search(3, checkpoint=tmp_path / "a").fun == found.fun
    if evals == 400:
        assert search(2, width=8).fun == search(5, width=8).fun


@pytest.mark.slow
def test_workers_that_die_idle_or_leave_a_subprocess(tmp_path):
    def crash(x):
        if not (tmp_path / "child").exists():
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
            (tmp_path / "child").write_text(str(child.pid))
            os._exit(1)
        (tmp_path / "worker").write_text(str(os.getpid()))
        return x @ x

    def kill(result):
        if not killed:
            killed.append(psutil.Process(int((tmp_path / "worker").read_text())))
            killed[0].kill()
            time.sleep(0.3)

    killed, fun = [], jaxde.host(crash, timeout=60, on_error="skip")
    with pytest.warns(UserWarning, match="failed at 1 of"):
        assert solve(fun, callback=kill, max_evals=900).nfev == 900 and killed
    with contextlib.suppress(psutil.NoSuchProcess):
        assert psutil.Process(int((tmp_path / "child").read_text())).status() == "zombie"


def unlucky(x, key, rate, failure, everywhere):
    noise, chance = jax.random.normal(key), jax.random.uniform(jax.random.fold_in(key, 1))
    fails = (chance < rate) & (everywhere | (x[0] > 0))
    return jnp.where(fails, failure, sphere(x) + 0.1 * noise)


@pytest.mark.slow
def test_draws_that_fail():
    rare = solve(unlucky, noisy=True, args=(0.02, np.inf, True), runs=8)
    assert rare.success.all() and np.abs(rare.x - 1).max() < 0.5
    often = solve(unlucky, noisy=True, args=(0.9, np.nan, False), runs=8)
    assert (~often.success | (often.x[:, 0] <= 0)).all()
    assert all("under noise too few" in a for a in np.array(often.message)[~often.success])


def test_a_noisy_constraint_is_judged_by_its_mean():
    random = np.random.default_rng(0)
    rule = jaxde.host(lambda x: x[0] - 2 + random.normal())
    found = solve(jaxde.host(sphere), noisy=True, constraints=rule)
    assert found.success and found.violation == 0 and np.abs(found.x - 1).max() < 0.5
    rule = jaxde.host(lambda x: 0.5 + random.normal())
    found = solve(jaxde.host(sphere), noisy=True, constraints=rule)
    assert not found.success and found.violation == pytest.approx(0.5, abs=0.4)


def test_a_square_of_constraints_on_its_side():
    def rules(x):
        return x[:, :1] - np.arange(30)

    with pytest.raises(ValueError, match="with one entry for each row"):
        solve(sphere, constraints=jaxde.host(lambda x: rules(x).T, vectorized=True))
    assert solve(sphere, constraints=jaxde.host(rules, vectorized=True)).fun == pytest.approx(
        1, 1e-3
    )


@pytest.mark.slow
def test_a_worker_that_loads_much_is_kept():
    def simulate(x):
        import os

        state = vars(sys.modules["os"]).setdefault("state", [])
        state.append(np.ones(45_000_000) if len(state) == 1 else None)
        time.sleep(0.1)
        return os.getpid()

    found = solve(jaxde.host(simulate, timeout=30), max_evals=30, log=True)
    assert len(set(found.log["value"])) == 1


def test_no_finished_simulation_is_lost_to_max_time(tmp_path):
    seen = []
    fun = jaxde.host(lambda x: seen.append(tuple(x)) or sphere(x))
    counts = [
        solve(fun, max_evals=70, max_time=0, checkpoint=tmp_path / "a").nfev for _ in range(4)
    ]
    assert counts == [1, 2, 3, 4] and len(set(seen)) == len(seen) == 4
    found = solve(fun, max_evals=70, checkpoint=tmp_path / "a")
    assert len(seen) == 70 and found.fun == solve(fun, max_evals=70).fun


def test_a_point_that_failed_gets_one_more_try():
    calls = []

    def flaky(p):
        calls.append(int(p["n"]))
        if p["n"] == 3 or (p["n"] == 1 and calls.count(1) == 1):
            raise RuntimeError("the licence server is down")
        return p["n"]

    with pytest.warns(UserWarning, match="failed at 3 of"):
        found = solve(jaxde.host(flaky, cache=True, on_error="skip"), {"n": Integer(1, 4)})
    assert found.x["n"] == 1 and sorted(calls) == [1, 1, 2, 3, 3, 4]


def leaving(x):
    return sys.exit(1) if x[0] < 0 else sphere(x)


@pytest.mark.parametrize("kind", ["threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_an_exit_on_an_executor_is_skipped(kind):
    pool = (
        ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, get_context("spawn"))
    )
    with pool, pytest.warns(UserWarning, match="SystemExit"):
        assert solve(jaxde.host(leaving, workers=pool, on_error="skip"), max_evals=60).x[0] >= 0


@pytest.mark.slow
def test_dask_finishes_the_points_that_are_under_way(cluster, monkeypatch):
    # On a busy machine a worker's first import alone takes longer than the usual wait.
    monkeypatch.setattr("jaxde.evaluate.host.executors.LAST_WORD", 120)
    fun = jaxde.host(lambda x: time.sleep(0.2) or float(x @ x), workers=cluster)
    found = solve(fun, max_time=0.05)
    assert found.nfev >= 2 and found.fun == pytest.approx(found.x @ found.x)


@pytest.mark.slow
def test_workers_get_the_platforms():
    code = """if True:
        import os, jax, jaxde
        jax.config.update("jax_platforms", "cpu")
        fun = jaxde.host(lambda x: float(os.environ["JAX_PLATFORMS"] == "cpu"), workers=2)
        assert jaxde.minimize(fun, [(0, 1)], algorithm="de", max_evals=4).fun == 1
    """
    done = python("-c", code, env={"JAX_PLATFORMS": None})
    assert done.returncode == 0, done.stderr

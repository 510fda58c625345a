import os
import threading
import time
import traceback
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxde
from jaxde import Status, host
from tests.helpers import BOX, Recorder, assert_same, sphere

DE = jaxde.algorithms.get("de", population=30)


def solve(fun, max_evals=100, **options):
    return jaxde.minimize(fun, BOX, algorithm=DE, max_evals=max_evals, **options)


def rows(x, centre=1.0):
    return ((x - centre) ** 2).sum(axis=1)


@pytest.mark.slow
def test_every_way_of_calling_gives_the_same_result():
    centre, options = np.array([1.0, 2.0]), {"args": np.array([1.0, 2.0]), "runs": 2}
    serial = solve(host(sphere), **options)
    with ThreadPoolExecutor(2) as threads:
        for fun in (
            host(rows, True),
            host(sphere, workers=2),
            host(rows, True, 2),
            host(sphere, workers=threads),
        ):
            assert_same(solve(fun, **options), serial)
    assert_same(solve(host(lambda x: float(((x - centre) ** 2).sum()), workers=2), runs=2), serial)


@pytest.mark.slow
def test_on_a_dask_cluster(cluster):
    fun = host(lambda x: ((x - 1) ** 2).sum(), workers=cluster.get_executor())
    assert_same(solve(fun), solve(host(sphere)))
    with pytest.raises(ZeroDivisionError):
        solve(host(lambda x: 1 // 0, workers=cluster))


@pytest.mark.parametrize("batching", ["auto", "vmap"])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_only_counted_points_reach_the_function(wrap, batching):
    seen = Recorder(rows)
    result = wrap(lambda: solve(host(seen, True), 400, runs=3, target=0.05, batching=batching))()
    assert len(set(result.nfev.tolist())) > 1
    assert len(seen.x) == result.nfev.sum() and result.fun.min() == min(seen.values)


def test_the_function_gets_numpy_arrays_that_it_may_change():
    def fun(x, model):
        assert type(x) is np.ndarray and model is solve
        x -= 1
        return x @ x

    assert_same(solve(host(fun), args=(solve,)).x, solve(host(sphere)).x)


@pytest.mark.parametrize("workers", [1, 2])
def test_the_objectives_exception_arrives_as_itself(workers):
    with pytest.raises(KeyError, match="mesh"):
        solve(host(lambda x: {}["mesh"], workers=workers))


@pytest.mark.slow
def test_a_worker_that_dies_gives_an_error():
    with pytest.raises(BrokenExecutor):
        solve(host(lambda x: os._exit(1), workers=2))
    assert solve(host(lambda x: 0.0, workers=2)).success


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"\(30, 2\).*\(2,\).*\(30,\)"):
        solve(host(lambda x: x.sum(axis=0), vectorized=True))
    with pytest.raises(ValueError, match=r"returned shape \(30,\)"):
        jaxde.minimize(host(lambda x: x.sum(axis=0), True), [(0, 1)] * 30, algorithm=DE)
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        solve(host(lambda x: x))
    with pytest.raises(TypeError, match="None"):
        solve(host(lambda x: None))


def test_max_time_stops_within_a_batch_and_keeps_the_lowest_value():
    values = []

    def slow(x):
        time.sleep(0.1)
        values.append(sphere(x))
        return values[-1]

    result = solve(host(slow), max_time=0.25)
    assert result.status == Status.MAX_TIME and result.nfev == len(values) <= 3
    assert result.fun == min(values) == sphere(np.asarray(result.x))


def test_a_host_constraint_on_a_jax_objective():
    rule = jaxde.Constraint(host(lambda x: [float(x[0]), x[1]]), -np.inf, [0.5, 9])
    assert solve(sphere, 3000, constraints=rule).x.tolist() == pytest.approx([0.5, 1], abs=1e-4)


def test_it_runs_as_it_would_outside_and_near_the_top_of_the_stack():
    seen = set()

    def fun(x):
        frames = [frame.name for frame in traceback.extract_stack()]
        depth = frames[::-1].index("minimize")  # one of them is the Recorder
        seen.add((threading.current_thread(), float(np.float64(1e-300) * 1e-20), depth <= 14))
        return (x**2).sum(axis=1)

    found = solve(jaxde.host(kept := Recorder(fun), vectorized=True), max_evals=200)
    assert seen == {(threading.current_thread(), 1e-320, True)}
    assert len(kept.x) == found.nfev == 200 and min(kept.values) == found.fun
    np.testing.assert_array_equal(np.sum(np.square(kept.x), 1), kept.values)  # none is overwritten


def test_an_interrupted_default_keeps_all_that_was_evaluated_and_goes_on(tmp_path):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == 700:
            raise KeyboardInterrupt
        return (x**2 - 10 * np.cos(2 * np.pi * x)).sum()

    def run(fun=fun, **options):
        return jaxde.minimize(jaxde.host(fun), BOX, max_evals=2000, **options)

    with pytest.raises(KeyboardInterrupt) as caught:
        run(checkpoint=tmp_path / "run")
    found = caught.value.result
    resumed = run(checkpoint=tmp_path / "run")
    assert len(calls) == 2000 + 1 + 2  # and two points show that the function is the same
    assert found.nfev == 699 and found.fun == min(map(fun, calls[:699]))
    assert_same(resumed, run())
    with pytest.raises(ValueError, match="differs"):
        run(lambda x: fun(x) + 1, checkpoint=tmp_path / "run")

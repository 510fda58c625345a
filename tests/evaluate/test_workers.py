"""Host functions in other processes."""

import importlib
import multiprocessing
import os
import sys
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

import jax.numpy as jnp
import loky
import numpy as np
import psutil
import pytest

from jaxde import host
from tests.helpers import assert_same, python, solve, sphere

MODEL = """
import threading
import numpy as np

LOCK, CENTRE, OUT = threading.Lock(), {centre}, np.zeros(1)

class Config:
    offset = 0.0

def f(x):
    with LOCK:
        OUT[0] = ((x - CENTRE - Config.offset - {shift}) ** 2).sum()
    return OUT
"""


def test_workers_see_what_the_caller_sees(tmp_path, monkeypatch):
    def check():
        assert_same(
            solve(host(model.f, workers=2), max_evals=60), solve(host(model.f), max_evals=60)
        )

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "a_model", raising=False)
    (tmp_path / "a_model.py").write_text(MODEL.format(centre=1.0, shift=0.0))
    model = importlib.import_module("a_model")
    check()
    (tmp_path / "a_model.py").write_text(MODEL.format(centre=-2.25, shift=0.5))
    model.Config.offset = 1.0
    check()  # edited, but not reloaded
    importlib.reload(model)
    check()


def in_jax(x):
    return jnp.sum((jnp.asarray(x) - 0.1) ** 2)


@pytest.mark.slow
def test_workers_have_the_callers_precision():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        serial, *others = (solve(host(in_jax, workers=w), max_evals=60) for w in (1, 2, pool))
    assert_same(others, [serial] * 2)


@pytest.mark.slow
def test_pools_are_our_own_and_end_with_the_call(tmp_path):
    def noted(x):
        (tmp_path / str(os.getpid())).touch()
        return float(np.sum(x))

    theirs = loky.get_reusable_executor(2)
    solve(host(noted, workers=2), constraints=host(noted, workers=3), max_evals=300)
    workers = [int(path.name) for path in tmp_path.iterdir()]
    assert 2 <= len(workers) <= 5 and not any(map(psutil.pid_exists, workers))
    assert theirs.submit(abs, -1).result() == 1
    theirs.shutdown()


def test_the_death_of_a_dask_worker_is_a_broken_executor(cluster):
    cluster.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    with pytest.raises(BrokenExecutor):
        solve(host(lambda x: os._exit(1), workers=cluster), max_evals=1)


def test_a_pools_worker_is_told_to_work_alone(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    with pytest.raises(ValueError, match="workers=1"):
        solve(host(sphere, workers=2))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_process_is_told_to_spawn():
    code = """if True:
        import multiprocessing, jaxde
        def solve(): return float(jaxde.minimize(sum, [(0, 1)], algorithm="de", max_evals=9).fun)
        for _ in range(2):  # before JAX has started, a fork does no harm
            with multiprocessing.get_context("fork").Pool(1) as pool:
                print(pool.apply_async(solve).get(60) == solve())
    """
    done = python("-c", code)
    assert done.stdout == "True\n" and "spawn" in done.stderr.splitlines()[-1]

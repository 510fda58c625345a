"""What would go wrong on a GPU alone, shown on a CPU. ``tests/gpu`` has those that need a card."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.algorithms.noisy import Noisy
from jaxde.api.options import Options
from jaxde.api.setup import setup
from jaxde.backend.settings import shielded
from jaxde.core import capacity
from jaxde.runtime import placement, threads
from tests.helpers import BOX, DE, solve

A = np.random.default_rng(0).normal(size=(9, 2))


def precisions(fun, *args):
    """Those of all matrix products and convolutions in its program for a GPU."""
    text = jax.jit(fun).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {(re.findall("HIGHEST|HIGH", line) or ["DEFAULT"])[0] for line in lines}


@jax.custom_jvp
def through(x):
    return A @ x


through.defjvp(lambda primals, tangents: (through(*primals), A @ tangents[0]))
PRODUCTS = {
    "product": lambda x: jnp.sum((A @ x - 1) ** 2),
    "jitted": jax.jit(lambda x: jnp.sum(jnp.convolve(A[:, 0], x) ** 2)),
    "own rule": lambda x: jnp.sum(through(x) ** 2),
    "batched": jaxde.batched(lambda x: jnp.sum((x @ A.T) ** 2, axis=1)),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_batch_keeps_the_digits_of_products(name):
    def search(seed):
        return solve(PRODUCTS[name], seed=seed, polish=name == "own rule").fun

    assert precisions(search, 0) == {"HIGHEST"}


def test_so_do_constraints_and_a_solver():
    solver = jaxde.Solver(DE, BOX, constraints=lambda x: A @ x)
    state = jax.eval_shape(solver.init)
    assert precisions(lambda state: solver.step(state, PRODUCTS["product"]), state) == {"HIGHEST"}


def test_so_do_fits_and_their_bands():
    def band(y):
        return jaxde.fit(lambda p, x: x @ p, A, y, BOX, algorithm=DE, max_evals=90).band(A)

    assert precisions(jax.vmap(band), np.ones((3, 9))) == {"HIGHEST"}


def test_the_users_own_choice_of_precision_holds():
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions(lambda seed: solve(PRODUCTS["product"], seed=seed).fun, 0) == {"HIGH"}


@pytest.mark.parametrize("points, devices", [(2000, 1), (10**8, 2)])
def test_one_run_takes_two_gpus_only_if_a_batch_is_very_costly(points, devices, monkeypatch):
    def misfit(p):
        t = jnp.linspace(0, 1, points)
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t) + p[3] - t) ** 2)

    with shielded() as theirs:
        job, evaluator, *_ = setup(misfit, BOX * 2, Options(algorithm="de"), theirs)
    stats = {"bytes_limit": 2**36, "bytes_in_use": 0}
    gpus = [SimpleNamespace(platform="gpu", memory_stats=lambda: stats) for _ in range(2)]
    monkeypatch.setattr(placement, "local_devices", lambda: tuple(gpus))
    assert len(placement.choose(job, evaluator, 1, "auto").devices) == devices


def test_the_races_under_noise_divide_no_floats():
    """A GPU's quotient may be two units in the last place short, and then round down."""
    method = Noisy(4, "clip", DE, 30_000.0, 1.0, 32)

    def stage(step, end):
        return method._round(SimpleNamespace(end=end), step)

    text = jax.jit(stage).lower(np.int32(0), np.float32(1)).as_text()
    assert not re.search(r"divide.*f(32|64)", text)
    steps = np.arange(200, dtype=np.int32)  # six rounds of 4,500 // (32 * 6) steps
    np.testing.assert_array_equal(stage(steps, 1.0)[0], 32 >> np.minimum(steps // 23, 5))


def test_fewer_threads_run_where_each_needs_much_memory(monkeypatch):
    counts, for_each = [], threads.for_each
    monkeypatch.setattr(threads, "for_each", lambda *a: counts.append(a[-1]) or for_each(*a))
    monkeypatch.setattr(capacity, "cores", lambda: 8)
    monkeypatch.setattr(capacity, "memory", lambda device=None: 2**27)
    data = np.linspace(0, 2, 40_000)  # 30 rows of it are 10 MB, and a sort holds them once or twice
    solve(lambda x: jnp.sort(x[0] * data)[9], runs=9, max_evals=30, chunk=30)
    assert 3 <= counts[0] <= 6

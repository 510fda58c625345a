"""Users' code runs under their JAX settings, and the search works under all of them."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

import jaxde
from tests.helpers import BOX, DE, assert_same, python, solve, sphere

SETTINGS = {
    "nans": jax.debug_nans,
    "no jit": jax.disable_jit,
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "transfers": lambda: jax.transfer_guard("disallow"),
}


@contextlib.contextmanager
def under(*names):
    with contextlib.ExitStack() as stack:
        for name in names:
            stack.enter_context(SETTINGS[name]())
        yield


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
def test_every_way_in(setting):
    def eager(c):
        return solve(sphere, args=(c,), max_evals=90, runs=2, constraints=lambda x, c: x[0] - c)

    def stepped(c):
        return solver.result(solver.step(solver.step(solver.init(), sphere, c), sphere, c))

    def slope(c):
        return jax.grad(lambda c: solve(sphere, args=(c,)).x.sum())(c)

    solver, c = jaxde.Solver("l-shade", BOX), jnp.ones(())
    ways = eager, jax.jit(eager), stepped, jax.jit(stepped), jax.jit(slope)
    expected = [way(c) for way in ways]
    with under(setting):
        found = [way(c) for way in ways]
        assert "fun" in repr(found[0]) and found[0].best().message
    chex.assert_trees_all_close(found, expected)


@pytest.mark.slow
def test_set_for_the_whole_process_and_its_threads():
    code = """if True:
        import jax, jaxde
        for name, value in [("debug_nans", True), ("numpy_rank_promotion", "raise"),
                            ("numpy_dtype_promotion", "strict"), ("transfer_guard", "disallow")]:
            jax.config.update("jax_" + name, value)
        print(jaxde.study.compare("de", "rastrigin", dim=2, runs=3, max_evals=300))
    """
    done = python("-c", code)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", jaxde.algorithms.names())
def test_every_algorithm_without_jit(name):
    with jax.disable_jit():
        assert solve(sphere, algorithm=name, max_evals=300).success


def test_the_users_function_is_still_checked():
    with under("rank"), pytest.raises(ValueError, match="rank_promotion"):
        solve(lambda x: (x + jnp.ones((2, 2))).sum())
    with under("nans"), pytest.raises(FloatingPointError, match="sqrt"):
        solve(lambda x: jnp.sqrt(x[0]))
    seen = []
    with under("no jit"):
        solve(lambda x: seen.append(float(x[0])) or sphere(x), max_evals=40)
    assert len(seen) == 40


@pytest.mark.slow
def test_the_built_in_problems_are_strict():
    with under("rank", "dtype"):
        for name in jaxde.problems.names():
            jaxde.study.cells.Cell(
                "", DE, jaxde.problems.get(name, jaxde.problems.fixed_dim(name) or 10), 1, 0
            ).check()


def test_x64_as_a_context_round_a_jitted_host_solve():
    code = """if True:
        import jax, jaxde, numpy as np
        fun = jaxde.host(lambda x, c: float(((x - c) ** 2).sum()))
        with jax.enable_x64():
            solve = lambda c: jaxde.minimize(fun, [(0, 1)], args=(c,), algorithm="jade").x
            assert abs(np.asarray(jax.jit(solve)(0.1)) - 0.1) < 1e-11
    """
    done = python("-c", code)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_other_generators_give_the_same_runs_in_every_layout():
    def run(key, **options):
        return solve(sphere, seed=key, runs=3, max_evals=90, **options).x

    keys = jax.random.split(jax.random.key(3, impl="rbg"))
    for found in (
        run(keys[1], batching="vmap"),
        jax.vmap(lambda k: run(k, batching="vmap"))(keys)[1],
    ):
        np.testing.assert_allclose(found, run(keys[1]))


@pytest.mark.parametrize("ordered", [False, True])
def test_an_objective_with_io(ordered):
    def logged(x):
        io_callback(seen.append, None, x, ordered=ordered)
        return sphere(x)

    def run(seed=0):
        return solve(logged, runs=2, batching="vmap", max_evals=60, seed=seed).x

    seen = []
    assert_same(run(), jax.jit(run)())
    jax.effects_barrier()
    assert len(seen) == 240
    if ordered:
        assert_same(jax.vmap(run)(jnp.arange(2))[0], run())  # a CPU takes them in turn

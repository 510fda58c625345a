"""The engine, as users meet it."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxde
from jaxde import Status, minimize
from jaxde.core import capacity
from jaxde.runtime import driver
from tests.helpers import BOX, Recorder, assert_same, cases, python, rastrigin, sphere

approx = pytest.approx
DE = jaxde.algorithms.get("de", population=30)


def with_hole(x, hole, edge):
    return jnp.where(x[0] < edge, hole, sphere(x))


@pytest.mark.parametrize("algorithm", ["auto", DE])
@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_nan_and_inf_rank_last(algorithm, hole):
    assert minimize(with_hole, BOX, algorithm=algorithm, args=(hole, 0)).x.tolist() == approx(
        [1, 1]
    )
    lost = minimize(with_hole, BOX, algorithm=algorithm, args=(hole, 9))
    assert not lost.success and "no finite value was seen" in lost.message and lost.nfev == 20_000


def test_a_nan_constraint_is_violated():
    result = minimize(
        lambda x: x[0], [(-1, 1)], algorithm=DE, constraints=lambda x: 0.5 - jnp.sqrt(x)
    )
    assert result.x[0] == approx(0.25)


@pytest.mark.slow
def test_an_equality_constraint():
    rule = jaxde.Constraint(lambda x: x[1] + x[2], 1, 1)
    result = minimize(lambda x: x @ x, [(0, 1)] * 4, constraints=rule)
    assert result.success and result.fun == approx(0.5, abs=1e-9)


def test_the_least_violating_point_is_no_success():
    result = minimize(sphere, [(0, 2)] * 2, algorithm=DE, constraints=lambda x: x.sum() + 1)
    assert not result.success and "no feasible point" in result.message
    assert result.violation == approx(1) and result.x.tolist() == approx([0, 0], abs=1e-9)


def test_scipys_bounds_and_constraints():
    rules = [
        scipy.optimize.LinearConstraint(
            scipy.sparse.csr_array([[1, 1, 0, 0], [0, 0, 1, 0]]), -np.inf, [1, 0]
        ),
        scipy.optimize.NonlinearConstraint(lambda x: float(np.exp(x[3])), 1, 2),
    ]
    box = scipy.optimize.Bounds([-2] * 4, 2)
    result = minimize(
        sphere, box, args=(1.0,), algorithm="jade", constraints=rules, max_evals=15_000
    )
    assert result.x.tolist() == approx([0.5, 0.5, 0, np.log(2)], abs=1e-3)


def test_integers_and_x0_reach_the_function_exactly():
    seen = Recorder(lambda x: ((x - 2.6) ** 2).sum(axis=1))
    x0 = [[1, 0.1], [4, 0.7]]
    result = minimize(
        jaxde.host(seen, True),
        [(0.2, 4.9), (0.1, 5)],
        algorithm=DE,
        integers=[True, False],
        x0=x0,
        max_evals=3000,
    )
    assert np.array(seen.x[:2]).tolist() == x0
    assert set(np.array(seen.x)[:, 0]) == {1, 2, 3, 4} and result.x.tolist() == approx([3, 2.6])


@pytest.mark.slow
def test_pytree_bounds_with_a_start_box():
    def fun(x):
        return sphere(x["matrix"], 7.0) + sphere(x["number"], 5.0)

    lower = {"matrix": jnp.full((2, 2), -jnp.inf), "number": -1}
    bounds = jaxde.Bounds(lower, {"matrix": jnp.inf, "number": 2}, start=(0, 1))
    result = minimize(
        fun, bounds, runs=2, x0={"matrix": jnp.ones((2, 2)), "number": 0}, max_evals=3000
    )
    assert result.x["matrix"].shape == (2, 2, 2)
    chex.assert_trees_all_close(result.best().x, {"matrix": jnp.full((2, 2), 7.0), "number": 2.0})


def mixed_types(x):
    return jnp.sum((x - 1) ** 2).astype(jnp.float32)[None]


@pytest.mark.parametrize(
    ("bounds", "dtype"),
    [
        (BOX, "f8"),
        (np.array(BOX), "f8"),
        ([[-5.0, 5], [-5, 5]], "f8"),
        (np.float32(BOX), "f4"),
        (jnp.float32(BOX), "f4"),
    ],
)
def test_x_has_the_float_type_of_the_bounds(bounds, dtype):
    result = minimize(mixed_types, bounds, algorithm=DE)
    assert result.x.dtype == result.fun.dtype == dtype and result.x.tolist() == approx([1, 1])


def test_default_precision_and_a_light_import():
    code = """if True:
        import sys, jax, jaxde
        assert not {"matplotlib", "rich", "optax", "scipy.stats", "loky"} & set(sys.modules)
        result = jaxde.minimize(lambda x: ((x - 3) ** 2).sum(), [(-1, 1)] * 2, runs=3)
        assert result.x.dtype == "float32" and (result.x == 1).all()
        assert not jax.config.jax_enable_x64
    """
    done = python("-W", "error::UserWarning", "-c", code)
    assert done.returncode == 0, done.stderr


def test_new_numbers_compile_nothing(compilations):
    def fun(x, centre):
        return sphere(x, centre)

    def solve(k):
        method, box = jaxde.algorithms.get("de", F=0.5 + k / 1000), [(-5 - k, 5)] * 2
        return minimize(
            fun,
            box,
            args=np.array([k / 50, 1]),
            algorithm=method,
            seed=k,
            runs=k % 3 + 1,
            max_evals=9000 + k,
        )

    solve(0)
    first = len(compilations)
    for k in range(1, 100):
        assert np.asarray(solve(k).x)[0] == approx([k / 50, 1], abs=1e-4)
    assert len(compilations) == first > 0


def test_inside_jit_vmap_and_scan():
    def solve(seed, centre, F, reach):
        method = jaxde.algorithms.get("de", F=F, population=30)
        return minimize(
            sphere,
            [(-reach, reach)] * 2,
            args=(centre,),
            seed=seed,
            algorithm=method,
            max_evals=600,
        ).x

    inputs = (
        jnp.arange(3),
        jnp.array([0.5, 1, 2]),
        jnp.array([0.4, 0.5, 0.6]),
        jnp.array([3.0, 4, 5]),
    )
    expected = [solve(*row) for row in zip(*(a.tolist() for a in inputs), strict=True)]
    np.testing.assert_allclose(jax.vmap(solve)(*inputs), expected)
    np.testing.assert_allclose(
        jax.jit(lambda: jax.lax.map(lambda row: solve(*row), inputs))(), expected
    )


def test_a_closure_over_traced_values_and_static_args():
    def solve(centre):
        return minimize(
            lambda x, norm: {"l2": sphere}[norm](x, centre), BOX, args=("l2",), algorithm=DE, runs=2
        ).x

    np.testing.assert_allclose(jax.vmap(solve)(jnp.array([1.0, 2]))[:, 1, 0], [1, 2])


def test_the_first_limit_reached_ends_the_run():
    assert minimize(sphere, BOX, algorithm=DE, max_generations=1000).nfev == 30_030
    by_generations = minimize(sphere, BOX, algorithm=DE, max_generations=3, max_evals=1e3)
    assert (by_generations.nit, by_generations.nfev, by_generations.status) == (
        3,
        120,
        Status.MAX_GENERATIONS,
    )
    assert [minimize(sphere, BOX, algorithm=DE, max_evals=n).nfev for n in (1, 29, 100)] == [
        1,
        29,
        100,
    ]


@pytest.mark.parametrize("batching", ["auto", "vmap"])
def test_runs_that_reach_the_target_cost_nothing_more(batching):
    result = minimize(
        sphere, BOX, algorithm=DE, target=1e-6, runs=4, max_evals=1e15, batching=batching
    )
    assert (result.status == Status.TARGET).all() and (result.fun <= 1e-6).all()
    assert result.nfev.max() < 3000 and len(set(result.nfev.tolist())) > 1


def rescaled(x, offset, factor, unit):
    return factor * rastrigin(x / unit) + offset


@pytest.mark.parametrize("algorithm", ["auto", "jde"])
def test_tol_depends_on_neither_offsets_nor_units(algorithm):
    for offset, factor, unit in (
        (0.0, 1.0, 1.0),
        (1e4, 1.0, 1.0),
        (0.0, 1e-12, 1.0),
        (0.0, 1e9, 1e-6),
    ):
        box = [(-5.12 * unit, 5.12 * unit)] * 5
        result = minimize(
            rescaled, box, args=(offset, factor, unit), algorithm=algorithm, tol=1e-4, max_evals=1e5
        )
        assert result.status == Status.CONVERGED and result.nfev < 60_000
        assert np.abs(result.x / unit).max() < 1e-3


def test_tol_does_not_mistake_a_plateau_for_convergence():
    result = minimize(lambda x: jnp.minimum(sphere(x), 0.2), BOX, algorithm=DE, tol=1e-6, runs=10)
    assert (result.fun < 1e-6).all() and (result.status == Status.CONVERGED).all()


def test_history_has_a_fixed_size():
    for evals in 3000, 300_000:
        result = minimize(rastrigin, BOX, algorithm="dn-dade", max_evals=evals, history=True)
        history = result.history
        assert {name: len(a) for name, a in history.items()} == dict.fromkeys(
            ["fun", "nfev", "nit", "dn", "F_dn", "CR_dn"], 501
        )
        assert (history["nfev"][0], history["nfev"][-1], history["fun"][-1]) == (
            100,
            evals,
            result.fun,
        )
        assert (history["dn"][0], history["dn"][-1]) == (50, 1)


def test_a_callback_sees_progress_and_may_stop():
    seen = []
    result = minimize(
        sphere, BOX, algorithm=DE, runs=3, callback=lambda r: seen.append(r) or r.fun.max() < 1e-3
    )
    assert (result.status == Status.CALLBACK).all() and "callback" in result.message[0]
    assert len(seen) > 3 and result.nfev.max() < 2000
    np.testing.assert_allclose(result.fun, jax.vmap(sphere)(result.x))


def test_max_time_ends_an_endless_run():
    result = minimize(sphere, BOX, algorithm=DE, max_time=0.2, max_evals=1e15)
    assert result.status == Status.MAX_TIME and result.success and "max_time" in result.message


def test_progress_and_waves_change_nothing(capsys, monkeypatch):
    def solve(**options):
        return minimize(sphere, BOX, algorithm=DE, runs=7, max_evals=300, **options)

    plain = solve()
    monkeypatch.setattr(driver, "_WAVE_BYTES", 1)
    monkeypatch.setattr(capacity, "memory", lambda device=None: 60_000)
    assert_same(plain, solve(progress=True))
    assert "100%" in capsys.readouterr().err
    chex.assert_trees_all_close(plain, solve(batching="vmap"))
    assert "7, of which 7 succeeded" in repr(plain) and plain.best().fun == plain.fun.min()


@pytest.mark.parametrize("algorithm", cases([DE, "nmside"], slow=["nmside"]))
def test_the_solver_retraces_minimize(algorithm):
    expected = minimize(sphere, BOX, algorithm=algorithm, max_evals=1000, seed=3)
    solver = jaxde.Solver(algorithm, BOX, max_evals=1000)
    state, counted = solver.init(3), 0
    while not solver.done(state):
        x, state = solver.ask(state)
        counted += solver.mask(state).sum()
        state = solver.tell(state, jnp.where(solver.mask(state), jax.vmap(sphere)(x), -1))
    assert counted == 1000
    chex.assert_trees_all_close(solver.result(state), expected)
    stepped, _ = jax.lax.scan(
        lambda s, _: (solver.step(s, sphere), None), solver.init(3), length=80
    )
    chex.assert_trees_all_close(solver.result(stepped), expected)


def test_every_strategy_of_de_finds_a_minimum():
    for strategy in "rand/2/exp", "best/2/bin", "randrl/1/exp", "current-to-rand/1":
        method = jaxde.algorithms.get("DE", strategy=strategy, F=0.7, repair="reflect")
        assert minimize(sphere, BOX, algorithm=method).fun < 1e-10


def test_in_a_thread_that_outlives_the_main_one():
    code = """if True:
        import threading, jaxde
        def search():
            threading.main_thread().join()
            method = jaxde.algorithms.get("de", population=30)
            for fun in lambda x: ((x - 1.0) ** 2).sum(), jaxde.host(lambda x: x @ x):
                print(jaxde.minimize(fun, [(-5, 5)] * 2, algorithm=method, runs=3).fun.max() < 1e-9)
        threading.Thread(target=search).start()
    """
    done = python("-c", code, env={"JAX_ENABLE_X64": "1"})
    assert done.stdout.split() == ["True", "True"], done.stderr

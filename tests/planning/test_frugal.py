"""The default on a small budget."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxde
from jaxde.planning import descent, frugal
from tests.helpers import BOX, Recorder, assert_same, sphere

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
CUBE = [(-5, 5)] * 4


def ellipsoid(x):
    return float(np.logspace(0, 6, 4) @ ((x - 1) @ ROTATION) ** 2)


def search(fun=ellipsoid, **options):
    return jaxde.minimize(jaxde.host(fun), CUBE, **{"max_evals": 400, **options})


@pytest.mark.slow
def test_an_ill_conditioned_bowl_also_with_four_digits():
    assert search().fun < 1e-6
    assert search(lambda x: float(f"{ellipsoid(x):.4g}")).fun < 1e-3


@pytest.mark.parametrize("seed", range(10))
def test_a_step_under_constraints_is_scipys(seed):
    random = np.random.default_rng(seed)
    root, gradient, jacobian = (random.normal(size=shape) for shape in [(4, 4), 4, (3, 4)])
    hessian, residuals, room = (
        root @ root.T + np.eye(4),
        random.uniform(-1, 0.1, 3),
        np.full(4, 0.4),
    )
    move, _ = descent._step(hessian, descent._Slopes(gradient, jacobian), residuals, (room, room))
    wanted = optimize.minimize(
        lambda d: d @ hessian @ d / 2 + gradient @ d,
        np.zeros(4),
        bounds=[(-0.4, 0.4)] * 4,
        constraints=optimize.LinearConstraint(jacobian, ub=-residuals),
        tol=1e-14,
    )
    np.testing.assert_allclose(move, wanted.x, atol=1e-5)


def test_an_active_constraint_and_an_equality():
    rules = [lambda x: x @ x - 1, jaxde.Constraint(lambda x: x[0], 0, 0)]
    found = search(sphere, constraints=rules)
    assert found.success and found.fun == pytest.approx(1 + (3**0.5 - 1) ** 2, abs=1e-3)


@pytest.mark.slow
def test_neither_workers_nor_a_stop_nor_its_memory_change_the_run(tmp_path):
    whole = search()
    with ThreadPoolExecutor(4) as pool:
        shared = jaxde.minimize(jaxde.host(ellipsoid, workers=pool), CUBE, max_evals=400)
    assert_same(shared, search(width=4))  # its batches fill the workers
    search(checkpoint=tmp_path / "a", callback=lambda so_far: so_far.nfev > 150)
    assert_same(search(checkpoint=tmp_path / "a"), whole)
    longer = search(checkpoint=tmp_path / "a", max_evals=1300)  # beyond the room in its table
    assert longer.nfev == 1300 and longer.fun <= whole.fun


def test_width_fills_every_batch():
    heights = []
    fun = jaxde.host(lambda x: heights.append(len(x)) or ((x - 1) ** 2).sum(axis=1), True)
    assert jaxde.minimize(fun, CUBE, max_evals=320, width=16).fun < 1e-8 and set(heights) == {16}


@pytest.mark.slow
def test_no_point_is_evaluated_twice_until_none_is_left():
    fun = Recorder(lambda x: ((x - 1) ** 2).sum(axis=1))
    found = jaxde.minimize(jaxde.host(fun, True), BOX, max_evals=140, integers=True)
    assert found.fun == 0 and found.nfev == 140 and len(np.unique(fun.x[7:90], axis=0)) == 83


@pytest.mark.slow
def test_inside_jit_and_vmap_in_float32():
    def centre(c):
        return jaxde.minimize(jaxde.host(sphere), np.float32(BOX), args=c, max_evals=80, runs=2).x

    found = jax.jit(jax.vmap(centre))(np.float32([1, -2]))
    np.testing.assert_allclose(found, np.broadcast_to([[[1]], [[-2]]], (2, 2, 2)), atol=0.01)


def test_each_of_many_runs_makes_one_planner(monkeypatch):
    made, replay = [], frugal.Replay
    monkeypatch.setattr(frugal, "Replay", lambda *given: made.append(1) or replay(*given))
    found = jaxde.minimize(jaxde.host(sphere), BOX, max_evals=14, runs=257)
    assert len(made) == 257 and (found.nfev == 14).all()

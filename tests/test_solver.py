"""A solver takes its own states, and those of its like."""

import pickle

import jax
import numpy as np
import pytest

import jaxde
from jaxde.algorithms import get
from tests.helpers import BOX, sphere


@pytest.fixture(scope="module")
def state():
    solver = jaxde.Solver("jde", BOX)
    return solver.step(solver.init(), sphere)


@pytest.mark.parametrize(
    ("method", "bounds", "options", "words"),
    [
        ("jde", [(10, 11)] * 2, {}, "outside these bounds"),
        ("jde", [(-5, 5), (-5, 4)], {}, "outside these bounds"),
        ("shade", BOX, {}, "not one of shade"),
        ("jde", BOX, {"constraints": lambda x: x[0]}, "constraints"),
        ("jde", BOX * 2, {}, "number of variables"),
        (get("jde", population=20), BOX, {}, "members"),
    ],
)
def test_anothers_state_is_refused(state, method, bounds, options, words):
    solver = jaxde.Solver(method, bounds, **options)
    uses = solver.ask, solver.result, lambda s: solver.step(s, sphere)
    for use in (*uses, lambda s: solver.tell(s, np.zeros(100))):
        with pytest.raises(ValueError, match=f"another Solver.*{words}"):
            use(state)


def test_also_inside_jit_where_its_form_shows_it(state):
    with pytest.raises(ValueError, match="another Solver"):
        jax.jit(jaxde.Solver("shade", BOX).ask)(state)
    with pytest.raises(TypeError, match="init or tell"):
        jaxde.Solver("jde", BOX).step((None, state), sphere)


def test_parameters_may_change_and_the_box_may_grow(state):
    solver = jaxde.Solver(get("jde", tau1=0.5), [(-9, 9)] * 2)
    solver = pickle.loads(pickle.dumps(solver))
    assert solver.step(jax.device_get(state), sphere).nfev == 200
    assert solver.ask(jax.tree.map(lambda a: np.stack([a, a]), state))[0].shape == (2, 100, 2)


@pytest.mark.parametrize("form", [lambda fun: fun, jaxde.host])
def test_a_function_with_aux_takes_the_same_steps(form):
    plain, paired = (
        jaxde.Solver("de", [(-5, 5)] * 2, width=8, has_aux=has_aux) for has_aux in (False, True)
    )
    pair = form(lambda x: (x[0] + x[1], {"first": x[0]}))
    expected = plain.step(plain.init(), lambda x: x[0] + x[1])
    assert paired.result(paired.step(paired.init(), pair)).fun == plain.result(expected).fun
    with pytest.raises(TypeError, match="has_aux=True"):
        plain.step(plain.init(), pair)


def test_restore_refuses_what_this_solver_did_not_save(state):
    from flax import serialization

    saved = serialization.to_state_dict(state)
    with pytest.raises(ValueError, match="another Solver"):
        jaxde.Solver("jde", [(-5, 5)] * 7).restore(saved)
    with pytest.raises(ValueError, match="with no target"):
        jaxde.Solver("jde", BOX).restore({"state": saved})


def stepped(bounds, fun, method="de"):
    solver = jaxde.Solver(method, bounds, width=8)
    return solver, solver.step(solver.init(), fun)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit])
def test_refresh_moves_each_member_and_clips_it(wrap):
    solver, state = stepped([(-5, 5)] * 3, sphere)
    before = np.asarray(solver.ask(solver.refresh(state))[0])
    moved = wrap(lambda state: solver.refresh(state, move=lambda x: 2 * x[::-1]))(state)
    np.testing.assert_array_equal(solver.ask(moved)[0], np.clip(2 * before[:, ::-1], -5, 5))
    assert moved.nfev == 0
    twice = solver.refresh(moved, move=lambda x: x / 2)  # with no step between
    np.testing.assert_array_equal(solver.ask(twice)[0], solver.ask(moved)[0] / 2)


def test_move_sees_named_variables_in_their_own_units():
    kinds = {"rate": jaxde.Real(1e-4, 1, log=True), "count": jaxde.Integer(0, 9)}
    bounds = kinds | {"size": jaxde.Choice([16, 32]), "kept": (0, 1)}
    solver, state = stepped(bounds, lambda p: p["rate"])

    def move(p):
        size, kept = 48 - p["size"], np.nan * p["kept"]
        return {"rate": p["rate"] / 2, "count": p["count"] + 1, "size": size, "kept": kept}

    old, new = (solver.ask(solver.refresh(state, move=way))[0] for way in (None, move))
    np.testing.assert_allclose(new["rate"], np.maximum(old["rate"] / 2, 1e-4))
    np.testing.assert_array_equal(new["count"], np.minimum(old["count"] + 1, 9))
    np.testing.assert_array_equal(new["size"], 48 - old["size"])
    np.testing.assert_array_equal(new["kept"], old["kept"])


def test_a_move_of_another_shape_is_refused():
    solver, state = stepped(BOX, sphere)
    with pytest.raises(ValueError, match="shaped like x"):
        solver.refresh(state, move=lambda x: x[1:])


def test_a_moved_plan_follows_a_window_that_slides_under_vmap():
    solver = jaxde.Solver("cr-fm-nes", [(-2, 2)] * 20, width=16)
    goals = np.sin(2.0 * np.arange(80))

    def miss(seed, move):
        def period(state, now):
            goal = jax.lax.dynamic_slice(goals, (now,), (20,))
            state = solver.refresh(state, move=move)
            state = jax.lax.fori_loop(0, 6, lambda _, s: solver.step(s, sphere, goal), state)
            return state, solver.result(state).x[0] - goal[0]

        return (jax.lax.scan(period, solver.init(seed), np.arange(60))[1][30:] ** 2).mean()

    def shifted(x):
        return jax.numpy.append(x[1:], 0)

    moved, still = (jax.vmap(miss, (0, None))(np.arange(3), way) for way in (shifted, None))
    assert moved.max() < still.min() / 4

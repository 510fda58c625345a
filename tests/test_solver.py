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

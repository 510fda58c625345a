"""SciPy's constraints mean what they mean in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxde
from jaxde.api.options import Options
from jaxde.api.setup import setup
from jaxde.backend.settings import Settings
from tests.helpers import BOX, solve, sphere


def sorts_a_copy(x):
    y = x.copy()
    y.sort()
    return y[1]


def writes_through_a_view(x):
    y = x.copy()
    view = y[:1]
    view += 1
    return y[0]


def lists_its_indices(x):
    return x[[0, 1]].sum()


@pytest.mark.parametrize(
    ("fun", "answer"),
    [(sorts_a_copy, [0, 0]), (writes_through_a_view, [-1, 1]), (lists_its_indices, [0, 0])],
)
def test_numpys_values_count(fun, answer):
    found = solve(sphere, constraints=optimize.NonlinearConstraint(fun, -np.inf, 0), max_evals=6000)
    assert found.success and fun(np.array(found.x)) <= 0
    np.testing.assert_allclose(found.x, answer, atol=0.01)


def test_and_so_do_numpys_errors():
    with pytest.raises(IndexError):
        solve(sphere, constraints=optimize.NonlinearConstraint(lambda x: x[2], -np.inf, 0))


@pytest.mark.parametrize(
    "fun", [lambda x: x[0] + x[1] ** 2, jnp.linalg.norm, lambda x: x.at[0].set(1.0).sum()]
)
def test_one_that_means_the_same_in_jax_stays_there(fun):
    rule = optimize.NonlinearConstraint(fun, -np.inf, 0)
    call = setup(sphere, BOX, Options(algorithm="de", constraints=rule), Settings.current())
    assert call.evaluator.differentiable()


def test_keep_feasible_has_no_effect_on_an_equality():
    def run(kept):
        rule = optimize.NonlinearConstraint(lambda x: x[0] + x[1], 1, 1, keep_feasible=kept)
        return solve(sphere, constraints=rule, polish=True).x

    np.testing.assert_array_equal(run(True), run(False))
    np.testing.assert_allclose(run(True), 0.5, atol=1e-3)


def test_but_has_on_the_inequality_beside_it():
    seen, rule = [], optimize.LinearConstraint(np.eye(2), [1, 2], [1, 5], keep_feasible=True)
    solve(jaxde.host(lambda x: seen.append(x) or sphere(x)), constraints=rule, max_evals=300)
    assert len(seen) > 30 and np.min(seen, axis=0)[1] >= 2


@pytest.mark.parametrize(
    "rule", [optimize.LinearConstraint([[1, 0]], ub=0), optimize.Bounds(ub=[0, 9])]
)
def test_columns_follow_the_order_as_written(rule):
    def run(bounds=None, **options):
        return solve(
            lambda p: sphere(jnp.stack(jax.tree.leaves(p))), bounds, constraints=rule, **options
        ).x

    for first, second in ("width", "height"), ("height", "width"):
        lower, upper, start = ({first: a, second: a} for a in (-5.0, 5.0, 0.5))
        box = {first: (-5, 5), second: (-5, 5)}
        for found in run(box), run(jaxde.Bounds(lower, upper)), run(x0=start, scale=2):
            assert found[first] <= 0 and found[second] == pytest.approx(1, abs=0.01)
    with pytest.raises(ValueError, match="two limits differ"):
        run(jaxde.Bounds(lower, dict(reversed(upper.items()))))
    with pytest.raises(ValueError, match="traced limits hide it"):
        jax.jit(run)(box)

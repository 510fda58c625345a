"""The default algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from bench import problems
from bench.applied import ENGINEERING
from bench.timing import rosenbrock
from jaxde.algorithms.auto.classic import Classic
from jaxde.algorithms.auto.schedule import AXES, CLASSIC, DE, DESCENT, LARGE, SMALL
from jaxde.core.protocol import Task
from tests.helpers import BOX, context, random_members, sphere


def hits(problem, runs):
    result = jaxde.minimize(problem, runs=runs, target=problem.accuracy)
    return np.sum(result.success & (result.fun <= problem.accuracy))


@pytest.mark.parametrize("name", ENGINEERING)
@pytest.mark.slow
def test_engineering_optima(name):
    assert hits(jaxde.problems.get(name), 10) >= 9


@pytest.mark.parametrize("name", ["MGH10", "Thurber", "Bennett5"])
@pytest.mark.slow
def test_nist_fits(shared, name):
    assert hits(problems.nist(shared / "problems" / "nist", name), 5) >= 4


@pytest.mark.slow
def test_the_cluster_of_13():
    assert hits(jaxde.problems.get("lennard-jones-13"), 4) >= 2


@pytest.mark.slow
def test_curved_equalities():
    assert hits(problems.constrained()[2], 5) >= 4
    assert hits(problems.constrained()[-1], 10) >= 9


def shifted(x, centre, unit):
    return jnp.sum(jnp.abs((x - centre) / unit))


@pytest.mark.parametrize(
    ("low", "high", "centre", "unit"),
    [(1, 1 + 1e-12, 1 + 3e-13, 1e-13), (-1e15, 1e15, 3, 1.0), (1e-9, 1e15, 2e-3, 1e-3)],
)
def test_narrow_and_wide_boxes(low, high, centre, unit):
    assert jaxde.minimize(shifted, [(low, high)] * 3, args=(float(centre), unit)).fun < 0.01


def test_one_variable_on_plateaus():
    assert (
        jaxde.minimize(
            lambda x: jnp.floor(jnp.minimum(10 * jnp.abs(x[0] - 33), 9)), [(-100, 100)]
        ).fun
        == 0
    )


@pytest.mark.slow
def test_a_thousand_variables():
    assert jaxde.minimize(sphere, [(-5, 5)] * 1000, max_evals=3000).fun < 1e-12


# These are JAX functions, since on such budgets a host function would get the planner.
def test_a_budget_of_200_without_a_gradient():
    result = jaxde.minimize(sphere, BOX, max_evals=200, runs=5, gradient=False)
    assert (result.nfev == 200).all() and np.median(result.fun) < 1e-3


def test_differences_stand_in_for_a_gradient():
    """An evolution strategy needs ten times this budget."""
    box = [(-5, 5)] * 9 + [(2, 5)]
    found = jaxde.minimize(sphere, box, max_evals=200, gradient=False)
    assert found.fun == pytest.approx(1, abs=1e-10)


def test_fixed_variables_cost_no_differences():
    box = [(1, 1)] * 30 + [(-5, 5)] * 2
    found = jaxde.minimize(sphere, box, max_evals=40, gradient=False)
    assert found.fun < 1e-10


@pytest.mark.parametrize(("integers", "rate"), [(None, 0.65), (np.ones(12, bool), 0.9)])
def test_classic_trials_change_a_run_of_neighbouring_variables(integers, rate):
    members, ctx = random_members(2000, 12), context(12)
    ctx = ctx._replace(space=ctx.space.replace(integers=integers))
    changed = np.array(Classic.start(members, 2000).ask(ctx).x != members.x)
    assert (np.sum(changed & ~np.roll(changed, 1, axis=1), axis=1) <= 1).all()
    assert changed.sum(axis=1).mean() == pytest.approx(np.sum(rate ** np.arange(12)), rel=0.06)


@pytest.mark.slow
def test_a_share_of_0_turns_a_search_off():
    def used(**shares):
        method = jaxde.algorithms.get("auto", **shares)
        fun = jaxde.host(lambda x: np.abs(np.cumsum(x, axis=1)).sum(axis=1), vectorized=True)
        found = jaxde.minimize(fun, [(-5, 5)] * 6, algorithm=method, max_evals=40_000, history=True)
        return set(found.history["search"].tolist()) - {AXES}

    searches = {
        "descent_share": DESCENT,
        "small_share": SMALL,
        "large_share": LARGE,
        "classic": CLASSIC,
    }
    for name, search in searches.items():
        assert used(**{name: 0.0}) == {DE, *searches.values()} - {search}


def test_batches_are_wide_and_few():
    heights = []
    fun = jaxde.host(lambda x: heights.append(len(x)) or rosenbrock(x.T), vectorized=True)
    assert jaxde.minimize(fun, [(-5, 10)] * 10).fun < 1e-12
    assert len(heights) < 4000 and min(heights[:-1]) >= 8


@pytest.mark.slow
def test_runs_in_lock_step_do_not_wait_for_each_other_between_chunks():
    steps = []

    def fun(x):
        first = jax.lax.stop_gradient(x[0])
        seen = jax.pure_callback(
            lambda a: steps.append(1) or 0 * a, first, first, vmap_method="expand_dims"
        )
        return rosenbrock(x) + seen

    options = {"runs": 8, "batching": "vmap", "max_evals": 5000, "callback": lambda _: None}
    result = jaxde.minimize(fun, [(-5, 10)] * 4, **options)
    assert result.nit.max() <= len(steps) <= result.nit.max() + 16


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: sphere(x) + jnp.sqrt(0 * x[0]),
        lambda x: jax.lax.while_loop(lambda v: v > 1e3, lambda v: v / 2, sphere(x)),
    ],
)
def test_an_objective_without_a_gradient_goes_without(fun):
    result = jaxde.minimize(fun, BOX, max_evals=3000)
    assert result.fun < 1e-12 and result.nfev == 3000


def test_it_takes_no_other_repair():
    with pytest.raises(ValueError, match="redraw"):
        jaxde.algorithms.get("auto", repair="clip")


def test_similar_budgets_give_it_the_same_sizes():
    def form(evals):
        task = Task(30, int(evals), None, False, True)
        return jax.tree.structure(jaxde.algorithms.get("auto").prepare(task))

    for evals in 1e3, 2e3, 1e4, 5e4, 8e4, 1e5, 3e5:
        assert form(0.95 * evals) == form(evals) == form(1.1 * evals)

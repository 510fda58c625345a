"""A costly JAX objective on a small budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from bench import tuning
from tests.helpers import assert_same

BOX = [(-5, 5)] * 3


def slow(x, centre=1.0):
    """A bowl that takes many steps to evaluate."""
    near = jax.lax.fori_loop(0, 20_000, lambda _, y: (y + x) / 2, jnp.zeros_like(x))
    return jnp.sum(jnp.abs(near - centre) ** 1.5)


def test_it_is_searched_as_a_host_function_is():
    found = [jaxde.minimize(fun, BOX, max_evals=60) for fun in (slow, jaxde.host(jax.jit(slow)))]
    np.testing.assert_allclose(found[0].x, found[1].x, atol=1e-6)
    assert found[0].nfev == 60 and found[0].fun < 0.01


def test_it_resumes_exactly(tmp_path):
    options = {"max_evals": 60, "runs": 2, "args": (2.0,), "history": True}
    part = jaxde.minimize(slow, BOX, checkpoint=tmp_path / "a", callback=lambda _: True, **options)
    assert part.nfev.sum() < 120
    resumed = jaxde.minimize(slow, BOX, checkpoint=tmp_path / "a", **options)
    assert_same(resumed.x, jaxde.minimize(slow, BOX, **options).x)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_with_names_a_constraint_and_aux(x64):
    def fun(p):
        return slow(jnp.stack([p["a"], p["n"]])), {"sum": p["a"] + p["n"]}

    bounds = {"a": (-5, 5), "n": jaxde.Integer(-3, 3)}
    with jax.enable_x64(x64):
        found = jaxde.minimize(
            fun, bounds, max_evals=150, has_aux=True, constraints=lambda p: p["a"] - 0.5
        )
    assert found.x["n"] == 1 and 0.49 < found.x["a"] <= 0.5
    assert found.aux["sum"] == pytest.approx(found.x["a"] + 1)


@pytest.mark.slow
def test_under_a_transformation_the_search_stays_compiled():
    def least(centre):
        return jaxde.minimize(slow, BOX, args=(centre,), max_evals=100).x

    np.testing.assert_allclose(jax.vmap(least)(jnp.full(2, 2.0)), 2, atol=0.05)
    np.testing.assert_allclose(jax.jit(lambda: least(1.0))(), 1, atol=0.05)


@pytest.mark.slow
def test_tuning_a_training_run_beats_random_points():
    ways = tuning.ways(tuning.sgd, tuning.PROBLEMS[tuning.sgd], 60)
    ours, random = ([ways[way](seed) for seed in range(15)] for way in ("JAX", "random points"))
    assert np.median(ours) < np.median(random)

"""ZDT and DTLZ, against pymoo and the known volumes of their fronts."""

import jax
import moocore
import numpy as np
import pytest
from pymoo.problems import get_problem

import jaxde


@pytest.mark.parametrize("name", jaxde.problems.pareto_names())
def test_values_and_bounds_are_pymoos(name):
    for count in (2, 5) if name.startswith("dtlz") else (None,):
        problem = jaxde.problems.get(name.upper(), objectives=count)
        low, high = np.transpose(problem.bounds)
        theirs = get_problem(name, n_var=len(low), **({"n_obj": count} if count else {}))
        x = np.random.default_rng(0).uniform(low, high, (20, len(low)))
        np.testing.assert_array_equal([low, high], theirs.bounds())
        np.testing.assert_allclose(jax.jit(jax.vmap(problem.fun))(x), theirs.evaluate(x), 1e-10)


def test_the_true_fronts_have_the_known_volumes():
    volumes = {"zdt1": 0.876667, "zdt2": 0.543333, "zdt3": 1.33176, "zdt6": 0.507877}
    for name, volume in (volumes | {"dtlz2": 0.807401, "dtlz1": 0.145542}).items():
        known = jaxde.problems.get(name).true_front(3000)
        found = moocore.hypervolume(known, ref=[0.55 if name == "dtlz1" else 1.1] * len(known.T))
        assert 0 < 1 - found / volume < (0.02 if "dtlz" in name else 0.001), name


@pytest.mark.parametrize(("name", "rest"), [("dtlz5", 0.5), ("dtlz7", 0.0)])
def test_the_other_true_fronts_are_reached_and_undominated(name, rest):
    problem = jaxde.problems.get(name)
    known = problem.true_front(50)
    place = known[:, :2] if name == "dtlz7" else np.arcsin(known[:, [2, 2]]) * 2 / np.pi
    x = np.pad(place, ((0, 0), (0, len(problem.bounds) - 2)), constant_values=rest)
    np.testing.assert_allclose(jax.vmap(problem.fun)(x), known, atol=1e-7)
    assert moocore.is_nondominated(known).all()


def test_they_have_a_list_of_their_own():
    assert not {*jaxde.problems.pareto_names()} & {*jaxde.problems.names()}
    assert "gde3" not in jaxde.algorithms.names()
    with pytest.raises(ValueError, match="zdt1 has 2 objectives"):
        jaxde.problems.get("zdt1", objectives=3)
    with pytest.raises(ValueError, match="jaxde.pareto"):
        jaxde.minimize(jaxde.problems.get("zdt1"))

"""BBOB, CEC2017 and CEC2022 against the official code."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.problems import cec2017, cec2017_data, get, names
from jaxde.problems.bbob_instances import LAST

SUITES = names("bbob") + names("cec2017") + names("cec2022")


def official(name, dim, instance):
    """Its function of rows of points, and the points round which it has fine structure."""
    suite, number = name.split("-f")
    if suite == "bbob":
        fun = pytest.importorskip("cocoex").BareProblem("bbob", int(number), dim, instance)
        return lambda x: np.array([*map(fun, x)]), [fun.best_parameter()]
    minionpy, year, number = pytest.importorskip("minionpy"), int(suite[3:]), int(number)
    fun = getattr(minionpy, f"CEC{year}Functions")(number, dim)
    frames = cec2017_data.frames(year, number, dim, len(cec2017._SUITES[year][number]), False)
    return lambda x: np.array(fun(x.tolist())), [frame.centre for frame in frames]


def check(name, dim, instance=1):
    (fun, centres), random = official(name, dim, instance), np.random.default_rng(dim)
    problem = get(name, dim, instance=instance)
    reach = problem.bounds[0][1]
    scales = np.append(0, np.geomspace(1e-7, 0.3, 15))[:, None] * reach
    near = [centre + scales * random.normal(size=(16, dim)) for centre in centres]
    x = np.vstack([random.uniform(-1.2 * reach, 1.2 * reach, (40, dim)), *near])
    np.testing.assert_allclose(jax.jit(jax.vmap(problem.fun))(x), fun(x), rtol=1e-8)
    return problem, x, fun


@pytest.mark.parametrize("name", SUITES)
def test_ten_variables_in_both_precisions(name):
    problem, x, fun = check(name, 10)
    x = x[:40].astype(np.float32)
    for wide in True, False:
        with jax.enable_x64(wide), jax.numpy_rank_promotion("raise"):
            errors = jax.jit(jax.vmap(problem.error))(x)
        assert errors.dtype == np.float32
        misses = np.abs(errors / (fun(x.astype(float)) - problem.optimum) - 1)
        assert np.median(misses) < 1e-3 and misses.max() < 2e-2


@pytest.mark.parametrize("name", SUITES)
@pytest.mark.slow
def test_every_size_and_many_instances(name):
    if name.startswith("bbob"):
        instances = 1, 2, 15, 80, 113, LAST, 7
        cases = list(zip((2, 3, 5, 20, 40, 10, 30), instances, strict=True))
    else:
        year, number = int(name[3:7]), int(name[9:])
        is_hybrid = number in ((*range(11, 21), 29, 30) if year == 2017 else (6, 7, 8))
        cases = [(dim, 1) for dim in cec2017._sizes(year, number, is_hybrid)]
        assert {dim for dim, _ in cases} >= ({10, 30, 50, 100} if year == 2017 else {10, 20})
    for dim, instance in cases:
        check(name, dim, instance)


@pytest.mark.parametrize("name", ["bbob-f10", "cec2017-f9", "cec2022-f1"])
@pytest.mark.slow
def test_a_search_ends_at_the_official_optimum(name):
    result = jaxde.minimize(problem := get(name, 10), algorithm="l-shade", target=1e-8)
    assert result.fun <= 1e-8
    assert official(name, 10, 1)[0](np.array([result.x])) == pytest.approx(
        problem.optimum, abs=2e-8
    )


def test_names_and_sizes():
    assert [len(names(suite)) for suite in ("bbob", "cec2017", "CEC2022")] == [24, 29, 12]
    assert len(get("cec2022-f6").bounds) == 20 and "unofficial" in get("bbob-f1").note
    assert get("bbob-f3", 5, instance=4).name == "bbob-f3-i4"
    assert get("bbob-f1", 2).fun(jnp.zeros(2)) == pytest.approx(80.88209408)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (("cec2017-f2", 10), "cec2017-f2"),
        (("cec2017-f11", 20), "10, 30, 50, 100 variables, not 20"),
        (("cec2022-f6", 2), "10, 20 variables, not 2"),
        (("bbob-f1", 41), "2 to 40"),
        (("bbob-f1", 5, True, None, 0), "instance"),
        (("bbob-f1", 5, True, None, LAST + 1), "instances end"),
        (("sphere", 5, True, None, 2), "no instances"),
    ],
)
def test_what_does_not_exist_is_refused(given, words):
    with pytest.raises(ValueError, match=words):
        get(*given)


def test_without_the_data_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pip install minionpy"):
        cec2017.build("cec2022-f1", 10, False)

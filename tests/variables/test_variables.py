"""Variables by name and kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from bench.mixed import METALS, PROBLEMS, SHAPES, pairs
from jaxde import Choice, Integer, Real, host
from tests.helpers import DE, assert_same, solve

SPACE = {
    "radius": (0, 5),
    "rate": Real(1e-6, 1e2, log=True),
    "net": {"weights": Real(-1, 1, shape=(2, 1)), "layers": Integer(1, 8)},
    "units": Integer(1, 1000, log=True),
    "batch": Choice([64, 16, 32]),
}
BEST = {
    "radius": 2,
    "rate": 3e-4,
    "net": {"weights": np.full((2, 1), 0.5), "layers": 8},
    "units": 3,
    "batch": 32,
}


def loss(p):
    assert p["net"]["layers"].dtype.kind == p["units"].dtype.kind == "i"
    reals = (
        (p["radius"] - 2) ** 2
        + jnp.log(p["rate"] / 3e-4) ** 2
        + ((p["net"]["weights"] - 0.5) ** 2).sum()
    )
    return reals - p["net"]["layers"] + jnp.log(p["units"] / 3) ** 2 + (p["batch"] != 32)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_every_kind_in_a_traced_function(wrap):
    result = wrap(lambda: solve(loss, SPACE, 20_000))()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4), result.x, BEST)
    assert result.fun == pytest.approx(loss(jax.tree.map(jnp.asarray, result.x)))
    assert "net.layers = 8" in repr(result) and "batch = 32" in repr(result)


def test_a_host_function_gets_the_options_themselves_and_limits_hold():
    options, seen = [None, "oak", (1, 2), {"a": 1}, np.tanh], []
    bounds = {"pick": Choice(options), "n": Integer(0.5, 3), "rate": Real(0.1, 0.3, log=True)}

    def fun(p):
        seen.append(p)
        return p["rate"] + p["n"] + (p["pick"] is not options[2])

    method = DE.replace(repair="clip")
    result = solve(host(fun), bounds, 900, algorithm=method, runs=2)
    assert {id(p["pick"]) for p in seen} == set(map(id, options))
    assert {p["n"] for p in seen} == {1, 2, 3} and all(isinstance(p["n"], np.integer) for p in seen)
    assert min(p["rate"] for p in seen) >= 0.1 and max(p["rate"] for p in seen) <= 0.3
    assert result.best().x["pick"] is options[2] and "pick = (1, 2)" in repr(result)
    members = {name: values[0] for name, values in result.population.items()}
    assert solve(host(fun), bounds, 30, x0=members).fun == pytest.approx(result.fun[0])
    assert solve(host(fun), bounds, 1, x0=result.best().x).fun == pytest.approx(result.best().fun)


def space(seed):
    """With the options in an order of the seed's."""
    metals, shapes = (np.random.default_rng(seed).permutation(a).tolist() for a in (METALS, SHAPES))
    return PROBLEMS[pairs] | {"metal": Choice(metals), "shape": Choice(shapes)}


def test_the_order_of_options_plays_no_part():
    found = [solve(host(pairs), space(seed), 300) for seed in (0, 1)]
    assert space(0)["metal"].options != space(1)["metal"].options
    assert found[0].x == found[1].x


@pytest.mark.slow
def test_a_mixed_problem():
    assert np.sum(jaxde.minimize(host(pairs), space(0), max_evals=20_000, runs=10).fun < 1e-3) >= 9


@pytest.mark.slow
def test_starts_solvers_constraints_and_checkpoints(tmp_path):
    assert solve(loss, SPACE, 1, x0=[BEST, BEST]).fun == pytest.approx(-8)
    options = {"constraints": lambda p: p["net"]["layers"] - 3, "checkpoint": tmp_path / "a"}
    first = solve(loss, SPACE, **options)
    assert first.x["net"]["layers"] == 3
    assert_same(first, solve(loss, SPACE, **options))
    with pytest.raises(ValueError, match="names"):
        solve(loss, SPACE | {"batch": Choice([64, 8, 32])}, **options)
    solver = jaxde.Solver(DE, {"wood": Choice(["ash", "oak"])})
    x, state = solver.ask(solver.init())
    assert solver.result(solver.tell(state, x["wood"] == "ash")).x == {"wood": "oak"}


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (Real(0, 1, log=True), "positive"),
        (Choice([]), "at least one"),
        (Choice("abc"), "list"),
        (Integer(0.2, 0.8), "no integer"),
        ((3, 1), "reversed"),
        ((0, None), "finite"),
        ((1, 2, 3), "pair"),
        (5, "pair"),
        (Real([0, 0], 1, shape=3), "shape"),
        (Choice(["a", "b"]), "jaxde.host"),
    ],
)
def test_an_error_names_the_variable_and_the_remedy(given, words):
    with pytest.raises((ValueError, TypeError), match=f"'outer.bad'.*{words}"):
        solve(lambda p: p["fine"], {"fine": (0, 1), "outer": {"bad": given}})


@pytest.mark.parametrize("change", [{"radius": 9}, {"batch": 7}, {"rate": 0}])
def test_a_bad_start_names_the_variable(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        solve(loss, SPACE, x0=BEST | change)

"""Models as starting points: what is a weight, what is shared, and which type it has."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.helpers import cases, solve

nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
INPUTS = np.random.default_rng(0).normal(2, 1, (8, 2))


class Tied(nnx.Module):
    def __init__(self):
        self.enc = self.dec = nnx.Param(jnp.full(2, 0.5))

    def __call__(self):
        return jnp.sum((self.enc[...] - 1) ** 2 + (self.dec[...] - 3) ** 2)


@pytest.mark.parametrize("way", cases(["plain", "runs", "bounds", "host"], slow=["runs"]))
def test_tied_weights_stay_one(way):
    loss = jaxde.host(lambda model: float(model())) if way == "host" else lambda model: model()
    bounds = jaxde.Bounds(-5, 5) if way == "bounds" else None
    found = solve(loss, bounds, x0=Tied(), runs=2 if way == "runs" else None).best()
    assert found.x.enc is found.x.dec and found.fun == pytest.approx(found.x()) == pytest.approx(4)


class Normed(nnx.Module):
    def __init__(self):
        self.norm = nnx.BatchNorm(2, use_running_average=True, rngs=nnx.Rngs(0))
        self.count = nnx.Variable(jnp.array(2.5e7))

    def __call__(self):
        return jnp.mean((self.norm(INPUTS) - 2 * INPUTS) ** 2)


def test_only_parameters_move():
    found = solve(lambda model: model(), None, x0=Normed(), max_evals=6000)
    assert found.x.count[...] == 2.5e7 and found.x.norm.var[...].tolist() == [1, 1]
    assert found.fun == pytest.approx(float(found.x()), abs=1e-9) and found.fun < 1e-6
    with pytest.raises(ValueError, match="give it as x0"):
        solve(lambda model: model(), jaxde.Bounds(Normed(), Normed()))


def test_linens_statistics_are_kept():
    start = {"params": {"w": jnp.ones(2)}, "batch_stats": {"mean": jnp.ones(2)}}
    found = solve(
        lambda v: jnp.sum((v["params"]["w"] * v["batch_stats"]["mean"] - 2) ** 2), None, x0=start
    )
    assert found.x["batch_stats"]["mean"].tolist() == [1, 1] and found.fun < 1e-6


def test_one_large_leaf_does_not_set_the_scale():
    start = {"w": np.full(50, 0.2), "buffer": np.array([2.5e7])}
    solver = jaxde.Solver("de", x0=start)
    first = solver.ask(solver.init())[0]
    np.testing.assert_allclose([first["w"].std(), first["buffer"].std()], [0.1, 1.25e7], 0.2)


@pytest.mark.parametrize("leaf", [jnp.ones(2, complex), 1j])
def test_a_complex_leaf_is_refused(leaf):
    with pytest.raises(ValueError, match=r"complex at \['z'\]"):
        jaxde.Solver("de", x0={"w": jnp.ones(2), "z": leaf})


def as_type(model, dtype):
    return jax.tree.map(lambda a: a.astype(dtype), model)


LINEAR = equinox.nn.Linear(2, 1, key=jax.random.key(0))
NARROW = {
    "equinox": as_type(LINEAR, jnp.bfloat16),
    "half": as_type(LINEAR, jnp.float16),
    "mixed": equinox.tree_at(
        lambda model: model.weight, LINEAR, LINEAR.weight.astype(jnp.bfloat16)
    ),
    "nnx": nnx.Linear(2, 1, param_dtype=jnp.bfloat16, rngs=nnx.Rngs(0)),
}


@pytest.mark.parametrize("name", cases(NARROW, slow=["half", "nnx"]))
def test_the_objective_and_the_result_keep_the_models_types(name):
    def types(model):
        return [leaf.dtype for leaf in jax.tree.leaves(model)]

    def loss(model):
        assert types(model) == types(NARROW[name])
        return jnp.sum((jax.vmap(model)(INPUTS)[:, 0] - INPUTS @ np.array([0.123, 1.7])) ** 2)

    found = solve(loss, None, x0=NARROW[name], scale=1.0)
    assert found.fun == pytest.approx(float(loss(found.x)), rel=1e-5) and found.fun < 1e-3

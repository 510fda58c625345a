"""The user's function is traced on every call, and compiled once."""

import dataclasses
import gc
import random
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.backend import sharing
from tests.helpers import BOX, DE, solve, sphere

pytestmark = pytest.mark.filterwarnings("error")
GLOBAL = types.SimpleNamespace(c=None)


def at(c):
    return pytest.approx([c, c], abs=1e-4)


@dataclasses.dataclass
class Model:
    c: object

    def loss(self, x):
        return sphere(x, self.c)

    __call__ = loss


def in_a_scan(x, model):
    return jax.lax.scan(lambda total, v: (total + (v - model.c) ** 2, None), 0.0, x)[0]


def in_a_callback(x, model):
    c, out = model.c, jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(
        lambda x: (
            sphere(np.asarray(x), c)[()] if x.ndim == 1 else ((np.asarray(x) - c) ** 2).sum(1)
        ),
        out,
        x,
        vmap_method="expand_dims",
    )


WAYS = {
    "dataclass": lambda m: (lambda x, m: m.loss(x), (m,)),
    "method": lambda m: (m.loss, ()),
    "callable": lambda m: (m, ()),
    "closure": lambda m: (lambda x: sphere(x, m.c), ()),
    "global": lambda m: (lambda x: sphere(x, GLOBAL.c), ()),
    "scan": lambda m: (in_a_scan, (m,)),
    "jit": lambda m: (lambda x: jax.jit(lambda x: sphere(x, m.c))(x), ()),
    "callback": lambda m: (in_a_callback, (m,)),
}


@pytest.mark.parametrize("way", WAYS)
def test_changed_data_is_seen(way):
    model = Model(1.0)
    fun, args = WAYS[way](model)
    for model.c in 1.0, 3.0:
        GLOBAL.c = model.c
        assert solve(fun, args=args).x.tolist() == at(model.c)


@pytest.mark.parametrize("inner", [lambda f: f, jax.checkpoint])
def test_an_array_that_is_changed_in_place_is_seen(inner):
    centre = np.ones(2)
    for centre[:] in 1.0, 3.0:
        assert solve(lambda x: inner(lambda x: sphere(x, centre))(x)).x.tolist() == at(centre[0])


@pytest.mark.slow
def test_constraints_and_solvers_see_changed_data():
    model = Model(0.0)
    options = {"constraints": lambda x, m: x - m.c, "args": (model,)}
    solver = jaxde.Solver(DE, BOX, max_evals=3000, **options)
    for model.c in 0.0, -1.0:
        assert solve(lambda x, m: sphere(x), **options).x.tolist() == at(model.c)
        state = solver.init()
        while not solver.done(state):
            state = solver.step(state, lambda x, m: sphere(x))
        assert solver.result(state).x.tolist() == at(model.c)


def test_a_changed_rule_for_derivatives_is_seen():
    def slope(factor):
        @jax.custom_jvp
        def same(c):
            return c

        same.defjvp(lambda primals, tangents: (same(*primals), factor * tangents[0]))
        return jax.grad(lambda c: solve(lambda x: sphere(x) + same(c)).fun)(1.0)

    assert (slope(1.0), slope(2.0)) == (1, 2)


def test_new_lambdas_compile_nothing_and_keep_nothing(compilations):
    def call(c):
        return solve(
            lambda x: jnp.sum(jax.nn.relu(x - c) / (c + 1) + (x - c) ** 2), max_evals=1500
        ).x

    call(0.0)
    before, programs = len(compilations), len(sharing._programs)
    gc.collect()
    objects = len(gc.get_objects())
    for c in np.linspace(0.5, 3, 100).tolist():
        assert np.asarray(call(c)) == pytest.approx([c, c], abs=0.01)
    gc.collect()
    assert (len(compilations), len(sharing._programs)) == (before, programs)
    assert len(gc.get_objects()) - objects < 100


def test_a_host_function_under_vmap_compiles_once(compilations):
    def call():
        return jax.vmap(lambda c: solve(jaxde.host(sphere), args=(c,), max_evals=60).x)(centres)

    centres = jnp.arange(2.0)
    call()
    before = len(compilations)
    call()
    assert len(compilations) == before


def test_each_matmul_precision_has_its_own_program(compilations):
    solve(lambda x: x @ x)
    before = len(compilations)
    with jax.default_matmul_precision("bfloat16"):
        solve(lambda x: x @ x)
    assert len(compilations) > before


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda x, n: sphere(x[:n]) + sphere(x[n:]), (1,)),
        (lambda x, flip, c: sphere(x, -c if flip else c), (False, 1.0)),
        (lambda x, c: sphere(x, c if c > 0 else 0), (1.0,)),
        (lambda x, o: sphere(x.reshape(o["shape"]), o["c"]), ({"shape": (2, 1), "c": 1.0},)),
        (lambda x, d: sphere(x, next(iter(d.values()))), ({"z": 1.0, "a": 2.0, 3: 0.0},)),
        (lambda x, a: sphere(x, np.linalg.inv(a)[0, 0]), (np.eye(2),)),
        (lambda x, a: sphere(x, a[(x[0] > 9).astype(int)]), (np.ones(2),)),
    ],
)
def test_args_come_as_the_function_needs_them(fun, args):
    assert solve(fun, args=args).x.tolist() == at(1)


@pytest.mark.parametrize(
    "draw",
    [
        np.random.normal,
        random.random,
        lambda: np.random.normal(size=2).sum(),
        lambda: jax.random.normal(jax.random.key(random.getrandbits(30))),
    ],
)
def test_frozen_noise_is_refused_each_time(draw):
    for _ in range(6):
        with pytest.raises(ValueError, match="noisy=True.*jaxde.host"):
            jaxde.Solver(DE, BOX, constraints=lambda x: sphere(x) + draw())


def test_noise_that_is_turned_up_later_is_refused():
    def run(sigma):
        return solve(lambda x: sphere(x) + abs(sigma * np.random.normal()))

    run(0.0)
    with pytest.raises(ValueError, match="frozen draw"):
        run(1.0)


def test_a_rule_for_batches_compiles_once_is_seen_and_has_a_gradient(compilations):
    def run(centre):
        fun = jax.custom_batching.custom_vmap(lambda x: sphere(x))
        fun.def_vmap(lambda size, batched, x: (((x - centre) ** 2).sum(axis=1), True))
        return solve(fun, max_evals=600, polish=True)

    assert run(1.0).fun < 1e-25  # which differences would not reach
    before = len(compilations)
    run(1.0)
    assert len(compilations) == before and run(2.0).x.tolist() == at(2)


def test_a_ref_is_refused_with_the_remedy():
    centre = jax.new_ref(jnp.ones(2))
    for fun, args in (
        (lambda x: sphere(x, centre[...]), ()),
        (lambda x, c: sphere(x, c[...]), centre),
    ):
        with pytest.raises(TypeError, match=r"jax.Ref.*ref\[...\]"):
            solve(fun, args=args)
    assert solve(sphere, args=centre[...]).x.tolist() == at(1)


def test_an_array_is_read_anew_after_a_change_of_it_or_of_the_precision():
    centre = np.array([0.1, 0.2])

    def lowest():
        return solve(lambda x: jnp.sum(jnp.abs(x - centre)), max_evals=9000).x

    with jax.enable_x64(False):
        np.testing.assert_allclose(lowest(), [0.1, 0.2], 1e-6)
        centre += 1
        np.testing.assert_allclose(lowest(), [1.1, 1.2], 1e-6)
    np.testing.assert_allclose(lowest(), [1.1, 1.2], 1e-12)

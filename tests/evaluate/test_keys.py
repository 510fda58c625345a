"""A function may hold a random key, wherever it keeps it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.helpers import BOX, assert_same, solve, sphere


def shifted(x, key):
    return sphere(x, jax.random.normal(key, (2,)))


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_in_a_closure_or_in_args(impl):
    for seed in 1, 2:  # the second key must not meet the first one's program
        key = jax.random.key(seed, impl=impl)
        for found in solve(lambda x, key=key: shifted(x, key)), solve(shifted, args=key):
            np.testing.assert_allclose(found.x, jax.random.normal(key, (2,)), atol=1e-6)


def test_several_keys_under_jit_vmap_and_grad():
    def lowest(scale, keys):
        return solve(lambda x: sphere(x, scale * jax.random.normal(keys[1], (2,)))).x.sum()

    keys = jax.random.split(jax.random.key(0), (3, 2))
    slopes = jax.jit(jax.vmap(jax.grad(lowest), (None, 0)))(1.0, keys)
    np.testing.assert_allclose(slopes, [jax.random.normal(k[1], (2,)).sum() for k in keys])


def test_in_x0_and_through_a_checkpoint(tmp_path):
    def search(seed, **options):
        start = {"w": jnp.zeros(2), "key": jax.random.key(seed)}
        return solve(lambda p: shifted(p["w"], p["key"]), None, x0=start, scale=2.0, **options)

    search(4, checkpoint=tmp_path / "a", callback=lambda _: True)
    found = search(4, checkpoint=tmp_path / "a")
    assert_same(found.x["w"], search(4).x["w"])
    np.testing.assert_allclose(found.x["w"], jax.random.normal(found.x["key"], (2,)), atol=1e-6)
    with pytest.raises(ValueError, match="another job"):
        search(5, checkpoint=tmp_path / "a")


def test_in_a_constraint_of_a_host_function():
    key = jax.random.key(0)
    found = solve(jaxde.host(sphere), constraints=lambda x: x[0] - jax.random.uniform(key))
    np.testing.assert_allclose(found.x, [jax.random.uniform(key), 1], atol=1e-3)


def test_in_a_model_to_fit():
    key, t = jax.random.key(0), np.linspace(0, 1, 20)
    ripple = jax.random.normal(key, t.shape)

    def model(p, t):
        return p[0] * t + p[1] * jax.random.normal(key, t.shape)

    np.testing.assert_allclose(jaxde.fit(model, t, 2 * t - ripple, BOX).params, [2, -1])


def test_in_a_flax_model_with_dropout():
    # Flax may lag behind the newest JAX, and then fails as it is imported.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    rngs = nnx.Rngs(0)
    start = nnx.Sequential(nnx.Linear(2, 4, rngs=rngs), nnx.Dropout(0.25, rngs=rngs))

    def loss(net):
        return jnp.mean(net(jnp.ones((8, 2))) ** 2)

    found = solve(loss, None, x0=start)
    assert found.fun < 0.01 * loss(nnx.clone(start))
    assert found.fun == pytest.approx(float(loss(found.x)), 1e-3)

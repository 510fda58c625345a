"""A GPU would round the products of a batch to TF32, which has three digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.helpers import solve

RANDOM = np.random.default_rng(0)
A, TRUE = np.float32(RANDOM.normal(size=(256, 8))), np.float32(RANDOM.uniform(-3, 3, 8))
BOX = [(-5, 5)] * 8


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sum((A @ x - A @ TRUE) ** 2),
        jax.jit(lambda x: jnp.sum((jnp.einsum("ij,j->i", A, x) - A @ TRUE) ** 2)),
        jaxde.batched(lambda x: jnp.sum((x @ A.T - A @ TRUE) ** 2, axis=1)),
    ],
    ids=["plain", "jitted", "batched"],
)
def test_least_squares_keeps_its_digits(fun):
    found = solve(fun, BOX, algorithm="jade", max_evals=20_000, runs=16)
    assert np.abs(found.x - TRUE).max() < 5e-6


def test_so_do_many_fits():
    data = A @ TRUE + np.float32(RANDOM.normal(0, 1e-3, (16, 256)))

    def fitted(y):
        found = jaxde.fit(lambda p, x: x @ p, A, y, BOX, algorithm="de", max_evals=2000)
        return found.params, found.stderr, found.band(A)[0]

    params, errors, curves = jax.jit(jax.vmap(fitted))(data)
    expected = np.linalg.lstsq(np.float64(A), np.float64(data.T))[0].T
    assert np.abs((params - expected) / errors).max() < 0.1
    np.testing.assert_allclose(curves, expected @ A.T, atol=3e-5)

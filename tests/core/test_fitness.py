import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxde.backend import layout
from jaxde.backend.layout import Layout
from jaxde.core.fitness import Fitness
from jaxde.numerics.sorting import argsort

SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 1e30, -1e-30]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "n, chosen",
    [
        *((n, Layout.PORTABLE) for n in (1, 40, 70_000)),
        (101, Layout.LOCK_STEP),
        (101, Layout.for_cpu(30)),
        *((n, Layout.for_cpu(dim, fused=True)) for n, dim in [(30, 2), (101, 30)]),  # these count
    ],
)
def test_argsort_is_numpys_stable_one(dtype, n, chosen):
    def sort(values):
        with layout.using(chosen):
            return jax.jit(argsort)(values)

    rng = np.random.default_rng(n)
    neighbours = 1e4 + rng.integers(0, 50, n) * np.spacing(dtype(1e4))
    for values in rng.choice(SPECIAL, n), rng.normal(size=n).round(3), neighbours:
        values = values.astype(dtype)
        np.testing.assert_array_equal(sort(values), np.argsort(values, kind="stable"))


@pytest.mark.parametrize("seed", range(5))
def test_the_order_is_feasible_then_violation_then_value_then_nan(seed):
    rng = np.random.default_rng(seed)
    values, violations = rng.choice(SPECIAL, 30), rng.choice([0, 0, 0.5, 2, np.nan], 30)
    fitness = Fitness.measured(jnp.asarray(values), jnp.asarray(violations))
    keys = [
        (np.inf, 1, 0) if np.isnan(f) else (np.inf if np.isnan(v) else v, 0, f)
        for f, v in zip(values, violations, strict=True)
    ]
    expected = sorted(range(30), key=keys.__getitem__)
    assert fitness.order().tolist() == expected
    assert fitness.argbest() == expected[0]
    others = rng.permutation(30)
    assert (fitness < fitness[others]).tolist() == [keys[i] < keys[j] for i, j in enumerate(others)]
    assert (fitness <= fitness[others]).tolist() == [
        keys[i] <= keys[j] for i, j in enumerate(others)
    ]


def test_gains_stay_finite():
    old = Fitness(jnp.array([np.inf, np.nan, 4, 0, -2, 1]))
    new = Fitness(jnp.array([1, 1, 3, -2, -3, 5.0]))
    assert old.gain(new).tolist() == [0, 0, 1, 2, 1, 0]
    assert old.gain(new, relative=True).tolist() == [0, 0, 0.25, 2, 0.5, 0]

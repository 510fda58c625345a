"""A search on the card agrees with one on the CPU: in its counts exactly, at first to rounding, and
in the end in distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.operators import Stream, distinct
from tests.gpu.card import is_real, on_cpu
from tests.helpers import assert_same

CENTRAL = "auto", "de", "dn-dade", "ade", "comp3jde", "addsde", "nmside"
RIVALS = [name for name in jaxde.algorithms.names() if name not in CENTRAL]
CENTRE, RUNS, EVALS = np.linspace(-2, 3, 6), 40, 3000
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]


def bumpy(x, xp=jnp):
    """Too hard for this budget, so that the runs' values spread out."""
    z = (x - CENTRE) @ ROTATION
    return xp.sum(z**2 + 20 * xp.sin(np.pi * z) ** 2, axis=-1)


def compare(name):
    def search(**options):
        return jaxde.minimize(bumpy, [(-5, 5)] * 6, algorithm=name, runs=RUNS, **options)

    here, there = search(max_evals=EVALS), on_cpu(search, max_evals=EVALS, seed=1)
    assert here.x.device == jax.devices()[0] and here.x.dtype == there.x.dtype
    assert (here.nfev == EVALS).all() and here.success.all() and np.abs(here.x).max() <= 5
    np.testing.assert_allclose(here.fun, bumpy(np.float64(here.x), np), 1e-4, 1e-4)
    assert stats.mannwhitneyu(*(np.round(a.fun, 3) for a in (here, there))).pvalue > 1e-3
    assert_same(search(max_evals=EVALS), here)

    early = {"max_evals": EVALS, "max_generations": 3}
    here, there = search(**early), on_cpu(search, **early)
    assert_same((here.nfev, here.nit, here.status), (there.nfev, there.nit, there.status))
    # A draw or a value at a threshold may fall on its other side, and send one run elsewhere.
    alike = np.isclose(here.population, there.population, atol=1e-3).all(axis=(1, 2))
    assert alike.mean() >= 0.9 or name == "addsde"  # whose chaotic map magnifies any rounding


@pytest.mark.parametrize("name", CENTRAL)
def test_the_default_and_the_papers_algorithms(name, precision):
    compare(name)


@pytest.mark.parametrize("name", RIVALS)
def test_the_rivals(name):
    if not is_real():
        pytest.skip("test_protocol.py compares their layouts on a CPU")
    with jax.enable_x64(False):
        compare(name)


def test_random_integers_are_the_very_same(precision):
    @jax.jit
    def draws(key):
        rng = Stream(key, precision)
        return rng.bits(999), rng.integers(999, 77), rng.uniform(999), distinct(rng, 99, 5)

    key = np.uint32([5, 6])
    assert_same(draws(key), on_cpu(draws, key))

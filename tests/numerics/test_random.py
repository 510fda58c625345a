"""The hashed generator must earn its place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.core.seeds import as_seed, run_keys, run_keys_on_host
from jaxde.numerics.random import Stream, next_key
from tests.helpers import rastrigin, stream

LEVEL = 1e-4


@pytest.fixture(scope="module")
def draws():
    """Uniform numbers by run, generation, draw, member and coordinate."""

    def run(number):
        def generation(key, step):
            rng = Stream(key, np.float64)
            return next_key(key, step), jnp.stack([rng.uniform((20, 30)) for _ in range(4)])

        key = jax.random.bits(jax.random.fold_in(jax.random.key(0), number), (2,), jnp.uint32)
        return jax.lax.scan(generation, key, 100 * jnp.arange(30))[1]

    return np.asarray(jax.jit(jax.vmap(run))(jnp.arange(20)))


def test_uniform(draws):
    assert draws.min() > 0 and draws.max() < 1
    assert stats.kstest(draws.ravel(), "uniform").pvalue > LEVEL


@pytest.mark.parametrize("axis", range(5))
@pytest.mark.parametrize("lag", [1, 2])
def test_pairs_along_every_axis_are_independent(draws, axis, lag):
    along = np.moveaxis(draws, axis, 0)
    starts = np.flatnonzero(np.arange(len(along) - lag) % (2 * lag) < lag)
    counts = np.histogram2d(along[starts].ravel(), along[starts + lag].ravel(), 32, [(0, 1)] * 2)[0]
    assert stats.chisquare(counts.ravel()).pvalue > LEVEL


def test_the_number_of_coordinates_taken_is_binomial():
    taken = np.asarray(stream().bernoulli((100_000, 10), 0.5)).sum(axis=1)
    expected = 100_000 * stats.binom.pmf(range(11), 10, 0.5)
    assert stats.chisquare(np.bincount(taken), expected).pvalue > LEVEL


@pytest.mark.parametrize("law", ["normal", "exponential", "cauchy"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_laws(law, dtype):
    sample = getattr(stream(1, dtype), law)(50_000)
    assert sample.dtype == dtype
    assert (
        stats.kstest(sample, {"normal": "norm", "exponential": "expon"}.get(law, law)).pvalue
        > LEVEL
    )


@pytest.mark.parametrize("size", [3, 20])
def test_integers_and_categories(size):
    assert stats.chisquare(np.bincount(stream().integers(50_000, size))).pvalue > LEVEL
    weights = np.arange(size, dtype=float)
    counts = np.bincount(stream().categorical(50_000, jnp.asarray(weights)))
    assert counts[0] == 0
    assert stats.chisquare(counts[1:], 50_000 * weights[1:] / weights.sum()).pvalue > LEVEL


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_integers_scale_the_bits_exactly(dtype):
    for size in 1, 100, 70_000, 2**31 - 1:
        expected = np.asarray(stream().bits(1000), np.uint64) * size >> 32
        np.testing.assert_array_equal(stream(0, dtype).integers(1000, size), expected)


def test_every_form_of_a_seed_gives_the_same_key():
    forms = 7, np.int32(7), jnp.asarray(7), jax.random.key(7), jax.random.PRNGKey(7)
    assert {tuple(as_seed(seed).tolist()) for seed in forms} == {(0, 7)}
    with jax.enable_x64(False):
        assert as_seed(2**32 + 7).tolist() == [1, 7]


@pytest.mark.parametrize("runs", [[0], [2**32 - 1], [0, 1, 77, 2**31]])
def test_run_keys_in_numpy_are_jaxs(runs):
    seed, runs = as_seed(0xDEADBEEF_12345678), np.array(runs, np.uint32)
    np.testing.assert_array_equal(run_keys_on_host(seed, runs), run_keys(seed, runs))


@pytest.mark.slow
def test_results_match_those_with_threefry_bits(monkeypatch):
    def errors():
        return jaxde.minimize(
            rastrigin, [(-5, 5)] * 8, algorithm="jde", runs=200, max_evals=5000
        ).fun

    def threefry(self, shape=()):
        self._draws += 1
        key = jax.random.wrap_key_data(jnp.stack(self._words))
        key = jax.random.fold_in(key, 1000 * sum(self._label.encode()) + self._draws)
        return jax.random.bits(key, (shape,) if isinstance(shape, int) else shape, jnp.uint32)

    hashed = errors()
    monkeypatch.setattr(Stream, "bits", threefry)
    reference = errors()
    assert not np.array_equal(hashed, reference)
    assert stats.ks_2samp(hashed, reference).pvalue > 0.001

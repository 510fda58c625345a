"""The named evolution strategies, and the default that shares their code."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxde
from jaxde.algorithms import get
from jaxde.algorithms.auto.schedule import DESCENT
from jaxde.algorithms.strategies.sampling import by_rank, deviates
from jaxde.numerics.random import Stream
from tests.helpers import assert_same, cases, sphere, stream
from tests.plain.strategies import PLAIN, shared


def terraces(x):
    return np.round((np.linspace(1, 9, x.shape[1]) * (x - 4) ** 2).sum(axis=1) / 3)


@pytest.mark.parametrize("name", cases(PLAIN, slow=["cr-fm-nes", "pgpe"]), ids="{}-plain".format)
def test_every_sample_is_the_plain_versions(name):
    options = {"optimizer": optax.adam(0.01)} if name == "pgpe" else {}
    solver = jaxde.Solver(get(name, **options), x0=np.zeros(9), scale=0.3, width=12)
    state = solver.tell(solver.init(1), terraces(np.asarray(solver.ask(solver.init(1))[0])))
    own = jax.device_get(state.algorithm.strategy)._asdict()
    np.testing.assert_array_equal(own["mean"], 0)
    np.testing.assert_allclose(own["scale"], 0.3, rtol=0.2)
    for _ in range(40):
        asked = np.asarray(solver.ask(state)[0])[solver.mask(state)]
        if len(asked) == 1:
            expected = own["mean"][None]
        else:
            rng = Stream(state.key, float, "ask")
            z = rng.normal(108).reshape(12, 9) if name == "cma-es" else deviates(rng, 12, 9)
            expected = PLAIN[name](own, np.asarray(z), terraces)
        np.testing.assert_allclose(asked, expected, atol=1e-4)  # deviates are in float32
        state = solver.tell(state, np.resize(terraces(asked), 12))
    assert state.nit == 38


def test_the_deviates_are_normal_and_independent():
    z = np.asarray(deviates(stream(3), 2002, 201))
    assert z.shape == (1001, 201) and stats.kstest(z.ravel(), "norm").pvalue > 0.01
    half = -(-z.size // 2)  # the two of a pair lie so far apart
    for a, b in (z.ravel()[: half - 1], z.ravel()[half:]), (z[:-1].ravel(), z[1:].ravel()):
        assert stats.pearsonr(a, b).pvalue > 0.01 and stats.pearsonr(a**2, b**2).pvalue > 0.01


@pytest.mark.parametrize("n", [7, 600])
def test_equals_share_their_weights(n):
    random = np.random.default_rng(n)
    values, table = random.integers(n // 2, size=n).astype(float), random.random(n)
    values[:2] = np.nan
    found = jax.jit(lambda values: by_rank(jaxde.Fitness(values), table))(values)
    np.testing.assert_allclose(found, shared(np.nan_to_num(values, nan=np.inf), table))


@pytest.mark.parametrize("name", cases(PLAIN, slow=["cma-es", "pgpe"]))
def test_in_float32_with_the_minimum_on_bounds(name):
    centre = np.float32([7, -7, 1, 0] * 3)
    found = jaxde.minimize(
        sphere, np.float32([(-5, 5)] * 12), args=centre, algorithm=name, width=25
    )
    assert found.x.dtype == np.float32
    np.testing.assert_allclose(found.x, np.clip(centre, -5, 5), atol=0.02)


@pytest.mark.slow
def test_cr_fm_nes_solves_the_cigar_on_which_the_published_steps_end_in_nan():
    axis = np.random.default_rng(0).normal(size=200)
    axis /= np.linalg.norm(axis)
    found = jaxde.minimize(
        lambda x: (x @ axis) ** 2 + 1e6 * sphere(x, (x @ axis) * axis),
        x0=np.ones(200),
        scale=0.5,
        algorithm="cr-fm-nes",
        max_evals=140_000,
    )
    assert found.fun < 1e-8


def test_an_optimizer_is_known_by_its_trace(compilations, tmp_path):
    def run(rate, **options):
        optimizer = optax.chain(optax.clip(1.0), optax.adamw(optax.linear_schedule(rate, 0, 50)))
        method = get("pgpe", optimizer=optimizer, population=8)
        return jaxde.minimize(sphere, x0=np.zeros(2), algorithm=method, max_evals=400, **options)

    first, before = run(0.1, checkpoint=tmp_path / "a"), len(compilations)
    assert_same(run(0.1, checkpoint=tmp_path / "a"), first)
    assert len(compilations) == before and first.fun < 0.05 < run(0.001).fun
    with pytest.raises(ValueError, match="another job"):
        run(0.001, checkpoint=tmp_path / "a")
    with pytest.raises(TypeError, match="traced number"):
        jax.vmap(lambda rate: run(rate).fun)(jnp.ones(2))


@pytest.mark.slow
def test_the_default_grows_its_scale_among_many_variables():
    centre = np.random.default_rng(0).normal(0, 5, 250)
    found = jaxde.minimize(
        lambda x: jnp.abs(jnp.diff(x - centre, prepend=0) + x - centre).mean(),
        x0=np.full(250, 0.1),
        gradient=False,
        max_evals=40_000,
    )
    assert found.fun < 0.5  # from 8.9, with a first scale of 0.05


@pytest.mark.slow
def test_the_default_gives_up_a_gradient_that_is_zero():
    solver = jaxde.Solver("auto", x0=np.full(300, 3.0), max_evals=6400)
    state = solver.init()
    for _ in range(80):
        state = solver.step(state, lambda x: jnp.round(x).sum() ** 2)
    assert 2 <= state.algorithm.runs[DESCENT] < 8


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [True, False])
def test_the_default_gains_from_wide_batches(gradient):
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(30, 30)))[0]
    options = {"width": 2048, "gradient": gradient, "max_generations": 400, "target": 1e-8}
    found = jaxde.minimize(lambda x: jnp.abs((x - 2) @ rotation).sum(), [(-5, 5)] * 30, **options)
    assert found.fun <= 1e-8 and found.nfev > 2000 * found.nit

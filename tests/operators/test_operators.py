"""Each operator against its stated law."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.algorithms.strategies.box import into_box, out_of_box
from jaxde.core.protocol import REPAIRS
from jaxde.numerics.sums import scaled
from jaxde.operators import adaptation, crossover, distinct
from jaxde.operators.archive import Archive, current_to_pbest
from jaxde.operators.mutation import DONORS, mutant
from jaxde.operators.repair import repair
from jaxde.variables.bounds import make_domain
from tests.helpers import random_members, stream

N, LEVEL = 60_000, 1e-4


@pytest.mark.parametrize("avoided", [(2,), (4, 1), (3, 3)])
def test_distinct_indices_are_uniform_over_all_allowed_tuples(avoided):
    avoid = [jnp.full(N, index, jnp.int32) for index in avoided]
    tuples, counts = np.unique(
        np.array(distinct(stream(), N, 3, 6, avoid)).T, axis=0, return_counts=True
    )
    allowed = itertools.permutations(sorted(set(range(6)) - set(avoided)), 3)
    assert list(map(tuple, tuples.tolist())) == list(allowed)
    assert stats.chisquare(counts).pvalue > LEVEL


def test_distinct_indices_avoid_the_member_itself():
    drawn = np.array([np.arange(6), *distinct(stream(), 6, 5)])
    assert (np.sort(drawn, axis=0) == np.arange(6)[:, None]).all()


@pytest.mark.parametrize("name", DONORS)
def test_mutations_follow_their_formulas(name):
    population, donors, F, K = random_members(12, 3), distinct(stream(), 12, 5), 0.6, 0.3
    x, values = np.asarray(population.x), np.asarray(population.fitness.value)
    got, best = mutant(name, population, donors, F, K), x[values.argmin()]
    for i, r in enumerate(np.array(donors).T):
        a, b, c, d, e = x[r]
        leader = r[values[r[:3]].argmin()]
        plus, minus = (x[j] for j in r[:3] if j != leader)
        expected = {
            "rand/1": a + F * (b - c),
            "rand/2": a + F * (b - c) + F * (d - e),
            "best/1": best + F * (a - b),
            "best/2": best + F * (a - b) + F * (c - d),
            "current-to-best/1": x[i] + K * (best - x[i]) + F * (a - b),
            "current-to-best/2": x[i] + K * (best - x[i]) + F * (a - b) + F * (c - d),
            "current-to-rand/1": x[i] + K * (a - x[i]) + F * (b - c),
            "rand-to-best/1": a + K * (best - a) + F * (b - c),
            "randrl/1": x[leader] + F * (plus - minus),
        }
        np.testing.assert_allclose(got[i], expected[name])


@pytest.mark.parametrize("CR", [0.0, 0.3, 0.9, 1.0])
def test_binomial_crossover(CR):
    mask = np.asarray(crossover.binomial_mask(stream(), (N, 8), CR))
    assert mask.any(axis=1).all()
    np.testing.assert_allclose(mask.mean(axis=0), CR + (1 - CR) / 8, atol=0.008)


@pytest.mark.parametrize("CR", [0.0, 0.3, 0.9, 1.0])
def test_exponential_crossover(CR):
    mask = np.asarray(crossover.exponential_mask(stream(), (N, 8), CR))
    assert (mask & ~np.roll(mask, 1, axis=1)).sum(axis=1).max() <= 1  # one stretch
    beyond = [np.mean(mask.sum(axis=1) > k) for k in range(8)]
    np.testing.assert_allclose(beyond, CR ** np.arange(8), atol=0.008)
    np.testing.assert_allclose(mask.mean(axis=0), sum(beyond) / 8, atol=0.008)


def test_rotated_crossover_works_along_the_covariances_axes():
    x, mutants = np.asarray(random_members(20, 4).x), np.asarray(random_members(20, 4, 1).x)
    mask = np.asarray(crossover.binomial_mask(stream(), x.shape, 0.5))
    axes = np.linalg.eigh(np.cov(x[:10].T))[1]
    got = crossover.rotated(mask, x, mutants, crossover.principal_axes(x, jnp.arange(20) < 10))
    np.testing.assert_allclose(got, np.where(mask, mutants @ axes, x @ axes) @ axes.T, atol=1e-6)


def test_repairs_follow_their_formulas():
    space, x = make_domain([(1, 3)]).space, np.random.default_rng(0).uniform(-10, 10, (N, 1))
    outside = (x < 1) | (x > 3)
    fixed = {rule: np.asarray(repair(rule, stream(), space, x, 0 * x + 2.5)) for rule in REPAIRS}
    for found in fixed.values():
        assert (found[~outside] == x[~outside]).all()
    np.testing.assert_array_equal(fixed["clip"], np.clip(x, 1, 3))
    np.testing.assert_allclose(fixed["midpoint"][outside], (np.clip(x, 1, 3)[outside] + 2.5) / 2)
    np.testing.assert_allclose(fixed["reflect"], 3 - np.abs((x - 1) % 4 - 2))
    assert stats.kstest(fixed["redraw"][outside], "uniform", (1, 2)).pvalue > LEVEL


@pytest.mark.parametrize("rule", REPAIRS)
def test_repair_copes_with_fixed_open_and_overflowing_variables(rule):
    space = make_domain(
        jaxde.Bounds([2, 0, -np.inf], [2, np.inf, np.inf], start=([2, 0, 0], [2, 1, 1]))
    ).space
    x = jnp.array([[7, -3, -1e9], [np.nan] * 3, [np.inf] * 3, [-np.inf] * 3])
    found = repair(rule, stream(), space, x, jnp.broadcast_to(space.low, x.shape))
    assert np.isfinite(found).all() and (found[:, 0] == 2).all() and (found[:, 1] >= 0).all()
    assert found[0, 2] == -1e9


def test_the_strategys_map_into_the_box_is_continuous_and_can_be_undone():
    space, y = make_domain([(1, 3)]).space, np.linspace(-9, 9, 18_001)[:, None]
    x = np.asarray(into_box(y, space))
    assert x.min() == 1 and x.max() == 3 and np.abs(np.diff(x[:, 0])).max() < 0.00101
    np.testing.assert_allclose(into_box(out_of_box(x, space), space), x)


def test_f_is_a_cauchy_draw_repeated_until_positive():
    reference = stats.cauchy.rvs(0.2, 0.1, N, random_state=0)
    drawn = adaptation.draw_f(stream(), N, jnp.asarray(0.2))
    assert stats.ks_2samp(drawn, np.minimum(reference[reference > 0], 1)).pvalue > LEVEL


def test_weights_survive_huge_and_tiny_gains():
    values = jnp.array([0.2, 0.6])
    for size in 1e308, 1e-300:
        weights = scaled(jnp.array([size, size]))
        assert adaptation.lehmer_mean(values, weights) == pytest.approx(0.5)


def test_the_archive_fills_and_then_overwrites():
    points = jnp.arange(1.0, 7)[:, None]
    archive = Archive.empty(points).add(stream(), points, points[:, 0] > 2)
    assert archive.size == 4 and archive.x[:4, 0].tolist() == [3, 4, 5, 6]
    archive = archive.add(stream(), 10 * points, points[:, 0] > 3)
    assert archive.size == 6 and 60 in archive.x[:, 0] and np.sum(archive.x < 10) >= 3


def test_pbest_mutation_subtracts_members_and_archived_points_alike():
    eye, counts = jnp.eye(8), np.zeros(8)
    for seed in range(60):
        archive = Archive(eye[5:], jnp.int32(2))
        steps = np.asarray(
            current_to_pbest(stream(seed), eye[:5], archive, jnp.arange(5), 1.0) - eye[:5]
        )
        assert (
            (np.diag(steps) == 0).all()
            and (steps.max(axis=1) == 1).all()
            and steps[:, 5:].max() == 0
        )
        counts += (steps == -1).sum(axis=0)
    assert counts[7] == 0
    assert stats.chisquare(counts[:7], [36] * 5 + [60] * 2).pvalue > LEVEL

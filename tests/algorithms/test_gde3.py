"""Selection with several objectives, against a plain version; and the reference directions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxde.algorithms.gde3.directions import _filling, directions
from jaxde.algorithms.gde3.selection import survivors
from jaxde.algorithms.gde3.variation import jumps
from jaxde.core.fitness import Objectives
from tests.helpers import stream
from tests.plain import fronts as plain

SIZE = 20


@jax.jit
def selected(values, violation):
    return survivors(stream(), Objectives(values, violation), jnp.ones(len(values), bool), SIZE)


def cloud(rng, count, depth):
    """Points near the unit sphere: the deeper the cloud, the more fronts."""
    unit = np.abs(rng.normal(size=(2 * SIZE, count)))
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    return unit * (1 + depth * rng.uniform(size=(2 * SIZE, 1)))


@pytest.mark.parametrize("count", [2, 3])
def test_the_survivors_are_those_of_the_plain_version(count):
    rng, compared = np.random.default_rng(count), 0
    for depth, infeasible in [(0, 0), (0.05, 0), (0.3, 0.1), (1, 0), (0.1, 0.7)] * 6:
        values = cloud(rng, count, depth) * 10.0 ** rng.integers(-9, 9, count)
        violation = rng.uniform(size=2 * SIZE) * (rng.uniform(size=2 * SIZE) < infeasible)
        rows, leading = selected(values, violation)
        every = list(plain.fronts(values, np.flatnonzero(violation == 0)))
        assert set(rows[:leading].tolist()) == set(every[0]) & set(rows.tolist())
        totals = np.cumsum([0, *map(len, every)])
        if not 0 < SIZE - totals[totals <= SIZE][-1] <= count:  # or only ends would be left, tied
            assert set(rows.tolist()) == plain.survivors(values, violation, SIZE)
            compared += 1
    assert compared > 15


def test_many_objectives_keep_whole_fronts_and_one_row_for_each_direction():
    rng, lines = np.random.default_rng(0), directions(4, SIZE)
    values = cloud(rng, 4, 3)
    rows = set(selected(values, np.zeros(2 * SIZE))[0].tolist())
    ranks = {i: k for k, some in enumerate(plain.fronts(values, range(2 * SIZE))) for i in some}
    assert max(map(ranks.get, rows)) <= min(ranks[i] for i in ranks if i not in rows)
    # Beside the points on the lines, a crowd round one of them, in odd units.
    crowd = np.abs(lines[7] + 0.01 * rng.normal(size=(SIZE, 4)))
    values = np.concatenate([crowd / np.linalg.norm(crowd, axis=1, keepdims=True), lines])
    rows, _ = selected(values * [1, 1e9, 1e-9, 5] + [3, 0, 0, -1], np.zeros(2 * SIZE))
    assert set(rows.tolist()) == set(range(SIZE, 2 * SIZE))


def test_the_gaps_are_filled_as_a_plain_loop_fills_them():
    rng = np.random.default_rng(1)
    for _ in range(5):
        points, kind = cloud(rng, 5, 0.1), rng.choice(3, 2 * SIZE, p=[0.2, 0.7, 0.1])
        kept, spare = (set(np.flatnonzero(kind == k)) for k in (0, 1))
        while len(kept) < SIZE:
            lags = np.maximum(points[list(kept), None] - points[None], 0)
            kept.add(max(spare - kept, key=np.linalg.norm(lags, axis=2).min(axis=0).item))
        found = jax.jit(_filling, static_argnums=3)(points, kind == 0, kind == 1, SIZE)
        assert set(np.flatnonzero(found)) == kept & spare


def test_of_equal_points_only_one_is_on_the_front():
    values = np.tile([[0.0, 1], [1, 0], [0.5, 0.5], [0.5, 0.7]], (SIZE // 2, 1))
    rows, leading = selected(values, np.zeros(2 * SIZE))
    assert values[rows[:leading]].tolist() == [[0, 1], [0.5, 0.5], [1, 0]]


@pytest.mark.parametrize(("count", "parts"), [(2, 99), (3, 12), (5, 6)])
def test_directions_are_those_of_das_and_dennis(count, parts):
    found = directions(count, math.comb(parts + count - 1, count - 1))
    shares = parts * found / found.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(shares, shares.round(), atol=1e-9)
    assert len(np.unique(shares.round(), axis=0)) == len(found)


def test_any_number_of_directions_differ_and_some_are_interior():
    for count, size in (4, 4), (10, 4), (10, 100), (7, 33):
        assert len(np.unique(directions(count, size).round(9), axis=0)) == size
    assert (directions(10, 100) > 0).all(axis=1).any()


def test_jumps_follow_the_polynomial_law():
    from scipy import stats

    steps = np.asarray(jumps(stream(), 20_000, 3))
    assert (steps != 0).sum(axis=1).max() == 1 and abs(np.mean(steps != 0) - 0.1) < 0.005
    assert stats.kstest(np.abs(steps[steps != 0]), stats.beta(1, 21).cdf).pvalue > 0.01
    assert abs(np.mean(steps > 0) - 0.05) < 0.004

"""The default's probe, and the budget that it then commits."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from bench.timing import rosenbrock
from jaxde.algorithms.auto.probe import Findings, with_squares
from jaxde.algorithms.auto.schedule import DE
from jaxde.core.fitness import Fitness, Population
from tests.helpers import assert_same, context, random_members

DIM, EVALS = 12, 12_000
_RANDOM = np.random.default_rng(0)
PRICES, RIPPLES = _RANDOM.uniform(1, 2, DIM), _RANDOM.uniform(3, 6, DIM)
TURN = np.linalg.qr(_RANDOM.normal(size=(DIM, DIM)))[0]


def dispatch(x, xp=np):
    """The cost of generators with valves, which must meet a demand."""
    units = PRICES * x + 0.1 * x**2 + xp.abs(xp.sin(RIPPLES * x))
    return units.sum(axis=-1) + 100 * xp.abs(x.sum(axis=-1) - 20)


def smooth(x):
    return rosenbrock(x.T)


def tangled(x):
    return np.abs(np.sin(x @ TURN)).sum(axis=-1) + np.abs(x @ TURN).sum(axis=-1)


def solve(fun, **options):
    host = jaxde.host(fun, vectorized=True)
    return jaxde.minimize(host, [(0, 5)] * DIM, max_evals=EVALS, history=True, **options)


def share_of_the_de(result):
    return np.mean(result.history["search"] == DE)


def test_the_corners_of_a_square_differ_in_two_variables():
    x = random_members(100, DIM).x
    found = np.array(with_squares(x, 20, context(DIM)))
    base, both, one, other = found[20:].reshape(4, 20, DIM)
    assert_same(found[:20], np.array(x[:20]))
    assert [set((corner != base).sum(axis=1)) for corner in (both, one, other)] == [{2}, {1}, {1}]
    np.testing.assert_allclose(both - base, (one - base) + (other - base))


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
@pytest.mark.parametrize(
    ("fun", "loose"), [(dispatch, True), (tangled, False), (lambda x: 0 * x[:, 0], False)]
)
def test_variables_are_loose_if_their_changes_add_up(fun, loose, unit):
    x = with_squares(jnp.asarray(_RANDOM.uniform(0, 5, (96, DIM))), 24, context(DIM))
    members = Population(x, Fitness(jnp.asarray(unit * fun(np.array(x)))))
    assert Findings.of(members, 24).loose == loose


def test_only_loose_variables_with_kinks_commit_the_budget():
    shares = [share_of_the_de(solve(fun)) for fun in (dispatch, tangled, smooth)]
    assert shares[0] > 0.7 and max(shares[1:]) < 0.3


@pytest.mark.slow
def test_a_gradient_shows_the_kinks_too():
    options = {"max_evals": EVALS, "history": True}
    found = jaxde.minimize(lambda x: dispatch(x, jnp), [(0, 5)] * DIM, **options)
    assert share_of_the_de(found) > 0.7


@pytest.mark.slow
def test_a_de_without_a_share_stays_off_whatever_the_probe_finds():
    assert share_of_the_de(solve(dispatch, algorithm=jaxde.algorithms.get("auto", classic=1))) == 0


def test_a_committed_run_resumes_exactly(tmp_path):
    path = tmp_path / "run"
    part = solve(dispatch, checkpoint=path, callback=lambda result: result.nfev > EVALS / 3)
    assert part.nfev < EVALS
    assert_same(solve(dispatch, checkpoint=path).x, solve(dispatch).x)

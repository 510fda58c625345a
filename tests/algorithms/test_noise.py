"""``noisy=True``."""

import jax
import numpy as np
import pytest

import jaxde
from tests.helpers import solve, sphere


def noisy_sphere(x, key, centre):
    return sphere(x, centre) + jax.random.normal(key)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "de"])
def test_the_answer_is_close_and_its_value_honest(method):
    result = jaxde.minimize(
        noisy_sphere, [(-5, 5)] * 10, args=2.0, noisy=True, algorithm=method, runs=12
    )
    truth = np.sum((np.array(result.x) - 2) ** 2, axis=1)
    assert np.median(truth) < 0.05 and (result.nfev == 100_000).all()
    # The last measurement has at least 1,500 evaluations.
    assert abs(np.mean(result.fun - truth)) < 3 / np.sqrt(1500 * 12)


def test_a_host_function_keeps_its_signature_and_every_call_counts():
    random, calls = np.random.default_rng(0), []

    def simulate(x):
        calls.append((tuple(x), sphere(x) + random.normal()))
        return calls[-1][1]

    result = solve(jaxde.host(simulate), noisy=True)
    last = [value for x, value in calls if x == tuple(result.x)][::-1]
    means = np.cumsum(last) / np.arange(1, len(last) + 1)
    assert len(calls) == result.nfev == 3000
    assert np.isclose(means[30:-30], result.fun, rtol=1e-10).any()  # of the last calls alone


def test_a_lucky_draw_does_not_meet_the_target():
    assert solve(noisy_sphere, args=1.0, noisy=True, target=-1.5).status == jaxde.Status.MAX_EVALS


def test_what_needs_exact_values_is_refused():
    with pytest.raises(ValueError, match="polish"):
        solve(noisy_sphere, args=1.0, noisy=True, polish=True)
    with pytest.raises(ValueError, match="cache"):
        solve(jaxde.host(sphere, cache=True), noisy=True)

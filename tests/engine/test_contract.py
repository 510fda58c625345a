"""A user's own algorithm at the edge of the protocol."""

import chex
import jax.numpy as jnp
import pytest

import jaxde
from tests.helpers import solve, sphere


class Walk(jaxde.Algorithm):
    step: float = 0.1
    fault: str = ""

    def ask(self, state, ctx):
        x = state.x + self.step * ctx.rng.normal(state.x.shape)
        faults = {
            "row": jaxde.Batch(x[0]),
            "parents": jaxde.Batch(x, x[:3]),
            "size": jaxde.Batch(x, size=jnp.ones(2)),
        }
        return faults.get(self.fault, jaxde.Batch(x))

    def tell(self, state, trials, notes, ctx):
        return (
            trials[:3]
            if self.fault == "state"
            else state.accept(trials, trials.fitness < state.fitness)
        )


@pytest.mark.parametrize("fault", ["row", "parents", "size", "state"])
def test_a_wrong_shape_is_named(fault):
    with pytest.raises(AssertionError, match="tell must" if fault == "state" else "A Batch holds"):
        solve(sphere, algorithm=Walk(fault=fault))


def test_new_floats_seeds_and_budgets_trace_it_once():
    class Counted(Walk):
        ask = chex.assert_max_traces(Walk.ask, n=1)

    chex.clear_trace_counter()
    found = [
        solve(sphere, algorithm=Counted(step=1 / k), seed=k, max_evals=999 * k).fun
        for k in (1, 2, 3)
    ]
    assert len(set(map(float, found))) == 3

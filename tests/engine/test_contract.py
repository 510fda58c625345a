"""A user's own algorithm at the edge of the protocol."""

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


def test_new_floats_seeds_and_budgets_compile_nothing(compilations):
    def lowest(k):
        return float(solve(sphere, algorithm=Walk(step=1 / k), seed=k, max_evals=999 * k).fun)

    first, before = lowest(1), len(compilations)
    assert len({first, lowest(2), lowest(3)}) == 3 and len(compilations) == before

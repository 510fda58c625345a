"""A user's own algorithm at the edge of the protocol."""

import jax
import jax.numpy as jnp
import pytest

import jaxde
from tests.helpers import DE, solve, sphere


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


@pytest.mark.parametrize(
    "repeat",
    [
        lambda draw: jax.lax.scan(lambda *_: (None, draw()), None, length=30)[1],
        lambda draw: jax.lax.fori_loop(0, jnp.int32(3), lambda i, a: a + draw(), jnp.zeros(30)),
        lambda draw: jax.vmap(lambda _: draw())(jnp.arange(30)),
        lambda draw: jax.vmap(jax.jit(lambda _: draw()))(jnp.arange(30)),
    ],
)
def test_draws_that_would_repeat_are_refused(repeat):
    class Repeating(type(DE)):
        def ask(self, state, ctx):
            return jaxde.Batch(state.x + repeat(ctx.rng.normal)[:, None])

    with pytest.raises(ValueError, match="same numbers"):
        solve(sphere, algorithm=Repeating(population=30))


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(jaxde.algorithms.names()) - {"auto", "gde3"}))
def test_no_algorithm_of_ours_repeats_a_draw(name):
    jaxde.Solver(type("Mine", (type(jaxde.algorithms.get(name)),), {})(), [(-5, 5)] * 8)

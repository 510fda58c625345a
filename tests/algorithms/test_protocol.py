"""What every registered algorithm must do."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxde
from jaxde.backend.jaxprs import equations
from tests.helpers import Recorder, assert_same, cases

QUICK = "auto", "dn-dade", "jso"  # `-m slow` takes the others
NAMES = jaxde.algorithms.names()
pytestmark = pytest.mark.parametrize("name", cases(NAMES, slow=set(NAMES) - set(QUICK)))


BOUNDS = [(-2, 3), (0.5, 0.5), (-1, 4), (1, 2)]


def holed(x, xp=jnp, edges=(-0.4, 2.8), hole=np.nan):
    """NaN on a third of the box, and infinite on a strip. Its minimum, 1, lies on a bound."""
    value = xp.sum((x - xp.array([1, 0.5, 5, 1.5], x.dtype)) ** 2, axis=-1)
    return xp.where(x[..., 0] < edges[0], hole, xp.where(x[..., 0] > edges[1], xp.inf, value))


def nesting(jaxpr, path=()):
    """Each operation, with the loops round it."""
    for equation in jaxpr.eqns:
        kind = equation.primitive.name
        if not equation.params.get("branches_platforms"):  # which the compiler resolves
            yield kind, path
        for inner in jaxprs_in_params(equation.params):
            yield from nesting(inner, (*path, kind) if kind in ("scan", "while") else path)


def small(name):
    return jaxde.algorithms.get(name, population=20)


def test_box_budget_integers_constraints_and_lowest_value(name):
    seen = Recorder(lambda x: holed(x, np))
    options = {"integers": [False, False, True, False], "constraints": lambda x: 1.7 - x[3]}
    fun = jaxde.host(seen, vectorized=True)
    result = jaxde.minimize(fun, BOUNDS, algorithm=small(name), max_evals=1234, **options)
    x, values, (low, high) = np.array(seen.x), np.array(seen.values), np.array(BOUNDS).T
    assert len(x) == result.nfev == 1234
    assert ((x >= low) & (x <= high)).all() and (x[:, 2] % 1 == 0).all()
    assert np.isnan(values).any()
    assert result.fun == np.nanmin(values[x[:, 3] >= 1.7]) == holed(np.asarray(result.x), np)
    assert result.success and result.violation == 0 and result.fun < 1.5


@pytest.mark.slow
def test_runs_depend_on_the_seed_and_their_number_alone(name):
    def solve(evals=1234, **options):
        return jaxde.minimize(
            holed, BOUNDS, algorithm=small(name), max_evals=evals, history=True, **options
        )

    three = solve(runs=3)
    assert (three.nfev == 1234).all() and three.success.all()
    assert_same(three, solve(runs=3))
    assert_same(three, jax.tree.map(lambda a: a[:3], solve(runs=5)))
    assert_same(jax.tree.map(lambda a: a[0], three), solve())
    assert not np.array_equal(three.history["fun"][0], three.history["fun"][1])
    assert not np.array_equal(three.history["fun"], solve(runs=3, seed=1).history["fun"])
    assert (np.diff(three.history["fun"]) <= 0).all()
    assert all(np.isfinite(values).all() for values in three.history.values())
    # The layouts round differently, and a search magnifies that, so the runs are kept short.
    stacked, plain = (solve(234, runs=3, batching=batching) for batching in ("vmap", "auto"))
    chex.assert_trees_all_close(
        (stacked.x, stacked.fun, stacked.nfev), (plain.x, plain.fun, plain.nfev), rtol=1e-5
    )


def test_the_state_keeps_its_shapes_and_dtypes(name):
    solver = jaxde.Solver(name, np.float32(BOUNDS), tol=1e-3)
    state = jax.eval_shape(solver.init)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        state, jax.eval_shape(lambda s: solver.step(s, holed), state)
    )
    assert not any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(state))


def test_float32_is_never_promoted(name):
    """With x64 on, one stray integer or NumPy array would double the cost of all that follows."""

    def solve(seed):
        options = {"algorithm": name, "seed": seed, "batching": "vmap", "history": True, "tol": 0.1}
        return jaxde.minimize(holed, np.float32(BOUNDS), **options)

    arrays = {
        (variable.aval.dtype, variable.aval.shape)
        for equation, _ in equations(jax.make_jaxpr(solve)(0).jaxpr)
        for variable in equation.outvars
    }
    wide = {shape for dtype, shape in arrays if dtype == np.float64}
    assert not {shape for shape in wide if len(shape) > 1 and np.prod(shape) >= 40}
    assert (np.dtype(np.float32), (len(BOUNDS),)) in arrays


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_loop_lowers_cleanly_for_accelerators(name, x64):
    def solve(seed):
        options = {"algorithm": name, "seed": seed, "runs": 37, "batching": "vmap"}
        return jaxde.minimize(lambda x: holed(jnp.sinh(x)), BOUNDS, **options).fun

    with jax.enable_x64(x64):
        traced = jax.jit(solve).trace(0)
        text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not {call for call in calls if not re.search("eigh|syev|threefry", call, re.I)}
    assert ("f64" in text) == x64 and not re.search("callback|infeed|outfeed", text)
    assert not re.search("bitcast_convert.*f64", text)  # a TPU has none
    # Ranks are counted. The TPU's own eigh brings sorts and scatters.
    assert '"stablehlo.sort"' not in text or name == "lshade-cnepsin"
    assert text.count('"stablehlo.scatter"') <= 5 or name == "lshade-cnepsin"
    evaluations = [path for kind, path in nesting(traced.jaxpr) if kind == "sinh" and path]
    assert evaluations and all(path[-1] == "scan" for path in evaluations)
    # An accelerator waits for the host at each branch, and at each turn of a `while`.
    waits = [path for kind, path in nesting(traced.jaxpr) if kind in ("cond", "while")]
    assert not any("scan" in path for path in waits)


def test_under_each_of_jaxs_debugging_settings(name):
    def solve():
        found = jaxde.minimize(smooth, BOUNDS, algorithm=small(name), max_evals=200, history=True)
        return jax.device_get(found)

    # It is `holed` with the holes out of reach, which spares a compilation.
    smooth = functools.partial(holed, edges=(-9.0, 9.0), hole=0.0)
    strict = jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict")
    with jax.transfer_guard("disallow"), strict[0], strict[1]:
        plain = solve()
    with jax.debug_nans():
        chex.assert_trees_all_close(solve(), plain)
    assert plain.success and plain.nfev == 200

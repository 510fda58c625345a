"""Fused CPU kernels at the sizes where XLA turns to libraries and threads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.backend import compile, kernels
from tests.helpers import cases, forget, needs_kernels, python, solve, sphere


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize(
    ("name", "members", "dim", "points"),
    [
        ("de", 100, 3, 1200),
        ("jde", 400, 300, 1),
        pytest.param("de", 65, 63, 63, marks=pytest.mark.slow),
        pytest.param("auto", None, 100, 1, marks=pytest.mark.slow),
    ],
)
def test_large_arrays(name, members, dim, points, wrap):
    def fun(x):
        t = np.linspace(0, 1, points)
        return jnp.sum((x - 1) ** 2) + jnp.mean(jnp.cos(x[0] * t)) + jnp.max(x[2] * t) ** 2

    options = {"algorithm": jaxde.algorithms.get(name, population=members), "max_evals": 1000}
    result = wrap(lambda: jaxde.minimize(fun, [(-5, 5)] * dim, **options))()
    assert result.fun == pytest.approx(float(fun(result.x)), rel=1e-12)


def test_a_users_algorithm_keeps_its_loops():
    """Ours are traced under ``disable_jit``, which would unroll a scan."""
    turns = []

    class Looping(jaxde.algorithms.DE):
        def ask(self, state, ctx):
            jax.lax.scan(lambda c, _: (turns.append(1) or c, None), 0, length=1000)
            return super().ask(state, ctx)

    jaxde.minimize(lambda x: x @ x, [(-1, 1)] * 2, algorithm=Looping(), max_evals=300, polish=True)
    assert 0 < len(turns) < 10


SUMS = {
    "mean": jnp.mean,
    "dot": lambda data: data @ jnp.full_like(data, 1 / data.size),
    "columns": lambda data: data.reshape(-1, 2).mean(axis=0)[0],
    "nested": jax.jit(lambda data: jnp.sum(data) / data.size),
}


@pytest.mark.parametrize("name", SUMS)
def test_a_long_sum_keeps_its_accuracy(name):
    data = jnp.asarray(np.random.default_rng(0).normal(293.15, 0.01, 4_000_000), jnp.float32)
    method = jaxde.algorithms.get("de", population=10)
    found = jaxde.minimize(
        lambda x, data: (x[0] - SUMS[name](data)) ** 2,
        np.float32([(290, 296)]),
        args=(data,),
        algorithm=method,
        max_evals=400,
    )
    own = jax.jit(SUMS[name])(data)
    assert abs(found.x[0] - 293.15) <= abs(own - 293.15) + 0.002


@pytest.mark.slow
def test_constants_between_kernels():
    """XLA folds these, and would hand them to a kernel as constants."""
    code = """if True:
        import jax.numpy as jnp, jaxde
        def fun(x):
            weights = (jnp.ones((2, 2)) @ jnp.eye(2))[0]
            return jnp.sum((jnp.sort(x) - weights) ** 2 * (jnp.ones((2, 2)) @ jnp.ones(2)))
        assert jaxde.minimize(fun, [(-5, 5)] * 2, algorithm="de", max_evals=5000).fun < 1e-6
    """
    done = python("-c", code)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", cases(["jde", "l-srtde", "auto"], slow=["l-srtde", "auto"]))
def test_kernels_without_marks_give_the_same_search(name, monkeypatch):
    def search():
        method = jaxde.algorithms.get(name, population=40)
        options = {"algorithm": method, "max_evals": 6000, "max_generations": 12, "runs": 1}
        return jaxde.minimize(lambda x: jnp.sort(x)[0] + x @ x, [(-5, 5)] * 12, **options)

    expected = search()
    monkeypatch.setattr(kernels, "AVAILABLE", True)
    monkeypatch.setattr(kernels, "MARKED", False)
    monkeypatch.setattr(kernels, "set_xla_metadata", None)
    forget()
    # The others draw normal deviates in float32, which each layout rounds in its own way.
    tolerance = 1e-10 if name == "jde" else 1e-4
    found = search()
    forget()
    np.testing.assert_allclose(found.population, expected.population, rtol=0, atol=tolerance)


FAULTS = {
    "an option": (compile, "_options", lambda to, _: to.layout.fused and {"xla_no": True} or None),
    "jit's parameters": (kernels, "_call", None),
}


@needs_kernels
@pytest.mark.parametrize("fault", FAULTS)
def test_where_kernels_fail_the_search_does_without(fault, monkeypatch, fallbacks):
    expected = solve(sphere, max_evals=300)
    monkeypatch.setattr(*FAULTS[fault])
    forget()
    found = solve(sphere, max_evals=300)
    forget()
    np.testing.assert_allclose(found.population, expected.population, atol=1e-9)
    assert fallbacks.pop().startswith("doing without")

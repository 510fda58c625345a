"""Fused CPU kernels at the sizes where XLA turns to libraries and threads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde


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

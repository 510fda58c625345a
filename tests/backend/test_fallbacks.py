"""With an internal of JAX's gone, or an option refused, the answer stays the same."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.backend import compiler, identity, jaxprs, kernels, program, substitution
from jaxde.runtime import compilation
from tests.helpers import BOX, python


def broken(*args, **options):
    raise AttributeError("this JAX has no such thing")


FAULTS = {
    "an option": (compiler, "_options", lambda *_: {"xla_no_such_option": True}),
    "jit's parameters": (kernels, "_call", broken),
    "XLA's attributes": (kernels, "_marked", broken),
    "binding": (jaxprs, "bind", broken),
    "substitution": (substitution, "bind", broken),
    "signatures": (identity, "_of_jaxpr", broken),
}


def search(centre):
    def fun(x):
        return jnp.sum((x - centre) ** 2 + jnp.abs(x) ** 1.3 + jnp.cos(x))

    method = jaxde.algorithms.get("jade", population=20)
    return jaxde.minimize(fun, BOX, algorithm=method, max_evals=200).population


def forget():
    compilation._recalled.cache_clear()
    jaxprs.can_interpret.cache_clear()
    program._programs.clear()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_trick_is_given_up(fault, monkeypatch, fallbacks):
    in_use = kernels.AVAILABLE if fault == "XLA's attributes" else kernels.fastest(2).fused
    if FAULTS[fault][0] in (compiler, kernels) and not in_use:
        pytest.skip("the kernels are off")
    expected = search(1.0), search(2.0)
    with monkeypatch.context() as patch:
        patch.setenv("JAXDE_CACHE", "0")
        patch.setattr(*FAULTS[fault])
        forget()
        found = search(1.0), search(2.0)
    forget()
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert fallbacks
    fallbacks.clear()


def test_with_names_gone_before_the_import():
    code = """if True:
        import sys, jax, jax.numpy as jnp, jax.extend.core, numpy as np
        from jax._src import source_info_util
        del jax.make_user_context, jax.core.eval_jaxpr, jax.core.eval_context, jax.debug_infs
        del type(jax.config).jax_debug_infs
        kept = source_info_util.user_context
        del source_info_util.user_context
        import jaxde
        source_info_util.user_context = kept  # JAX itself needs it
        def search(c):
            return jaxde.minimize(lambda x: jnp.sum((x - c) ** 2), [(-5, 5)] * 2, algorithm="de").x
        np.testing.assert_allclose([search(1.0), jax.jit(search)(1.0)], 1, atol=1e-3)
    """
    done = python("-c", code)
    assert done.returncode == 0, done.stderr

"""What passes from one process to another: compiled programs, and checkpoints."""

import numpy as np
import pytest

from tests.gpu.card import in_new_process

SEARCH = """
    with card.stand_in() if os.getenv("JAX_PLATFORMS") != "cpu" else jax.default_device("cpu"):
        found = jaxde.minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 4, runs=3, **options)
"""


def test_a_second_process_compiles_nothing(tmp_path):
    code = f"""
    compiled, options = [], dict(algorithm="jade", max_evals=900)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **more: compiled.extend([more] * ("backend_compile" in event))
    )
    {SEARCH}
    print(json.dumps([len(compiled), found.x.tolist()]))
    """
    env = {"JAXDE_CACHE": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": None}
    (first, before), (second, after) = (in_new_process(code, **env) for _ in range(2))
    assert first > 0 == second and before == after


@pytest.mark.parametrize("name", ["auto", "jso"])
def test_a_checkpoint_moves_to_a_cpu_and_back(name, tmp_path):
    def run_until(count, **env):
        code = f"""
    options = dict(algorithm={name!r}, max_evals=9000, checkpoint={str(tmp_path / "a")!r})
    options |= dict(history=True, callback=lambda so_far: so_far.nfev.min() > {count})
    {SEARCH}
    print(json.dumps([found.nfev.tolist(), found.fun.tolist(), found.history["fun"].tolist()]))
    """
        return map(np.array, in_new_process(code, **env))

    (early, _, begun), (later, *_) = run_until(300), run_until(4000, JAX_PLATFORMS="cpu")
    last, values, history = run_until(9000)
    assert (early < later).all() and (later < last).all() and (last == 9000).all()
    assert values.max() < 1e-9
    np.testing.assert_array_equal(history[:, :15], begun[:, :15])

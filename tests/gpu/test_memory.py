"""The card's memory: a host function's search leaves it alone, and large jobs fit into it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.core import capacity
from tests.gpu.card import in_new_process, is_real

PLAIN = """
    box, t = [(-5, 5)] * 2, np.linspace(0, 1, 20)
    def plain(x, *args):
        return float(np.sum((x - 1) ** 2))
"""
DOORS = """
    def rule(x):
        return x[0] - 3
    host, line = jaxde.host(plain), jaxde.host(lambda p, t: p[0] * t + p[1])
    points = [
        jaxde.minimize(host, box, max_evals=100).x,
        jaxde.minimize(host, box, algorithm="de", runs=2, constraints=rule).best().x,
        jaxde.fit(line, t, t + 1, box).params,
        jaxde.compat.differential_evolution(plain, box, rng=0).x,
    ]
    front = jaxde.pareto(jaxde.host(lambda x: (plain(x), plain(-x))), box, size=20, max_evals=2000)
    points.append(np.asarray(front.x)[np.asarray(front.values)[:, 0].argmin()])
    for algorithm, count in ("auto", 60), ("cma-es", 200):
        campaign = jaxde.Campaign(box, count, algorithm=algorithm, constraints=rule)
        while asked := campaign.ask():
            campaign.tell(asked[0], plain(asked[0]))
        points.append(campaign.result().x)
    points = [np.asarray(x).tolist() for x in points]
"""


@pytest.mark.parametrize("x64", ["0", "1"])
def test_a_numpy_function_takes_none_from_any_door(x64, tmp_path):
    (tmp_path / "f.py").write_text("def f(x):\n    return float(sum((x - 1) ** 2))\n")
    code = f"""{PLAIN}{DOORS}
    jaxde.study.compare("de", jaxde.problems.Problem("own", host, box), runs=2, max_evals=300)
    from jaxde import cli
    file = {str(tmp_path / "f.py")!r}
    assert cli.main(["run", file + ":f", "--bounds=-5:5", "--dim", "2", "--max-evals", "50"]) == 0
    untouched = card.is_untouched()
    jax.block_until_ready(jnp.ones(3) + 1)
    print(json.dumps([untouched, card.is_untouched(), points]))
    """
    before, after, points = in_new_process(code, JAX_ENABLE_X64=x64)
    assert before and not after
    np.testing.assert_allclose(points, 1, atol=0.1)


def test_every_door_opens_where_jax_has_no_cpu():
    points = in_new_process(f"{PLAIN}{DOORS}\n    print(json.dumps(points))", alone=True)
    np.testing.assert_allclose(points, 1, atol=0.1)


def test_a_host_function_and_a_callback_see_the_default_device():
    code = """
    seen = []
    def model(x):
        seen.append(jnp.asarray(x).device)
        return jnp.sum((jnp.asarray(x) - 1) ** 2)
    def callback(result):
        seen.append(jnp.zeros(1).device)
    found = []
    for device in None, jax.devices("cpu")[0]:
        with jax.default_device(device):
            jaxde.minimize(jaxde.host(model), [(-5, 5)], max_evals=30, callback=callback)
            jaxde.fit(jaxde.host(lambda p, t: model(p) * t), [1, 2], [1, 2], [(0, 5)], max_evals=30)
        found.append(set(seen) == {device or jax.devices()[0]})
        seen.clear()
    print(json.dumps(found))
    """
    assert in_new_process(code) == [True, True]


@pytest.mark.parametrize("workers", ["2", "ProcessPoolExecutor(2, get_context('spawn'))"])
def test_workers_start_jax_on_the_cpu(workers):
    code = f"""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context
    def platforms():
        return jax.config.jax_platforms, os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]
    def seen(x, data):
        assert data.device.platform == "cpu" and platforms() == ("cpu", "false")
        return float(data.sum())
    import cloudpickle
    class ByValue:  # a process pool cannot import what `python -c` defines
        def __call__(self): ...
        def __reduce__(self):
            return cloudpickle.loads, (cloudpickle.dumps(seen),)
    fun = jaxde.host(ByValue(), workers={workers})
    found = jaxde.minimize(fun, [(0, 1)], args=jnp.ones(3), algorithm="de", max_evals=8)
    print(float(found.fun))
    """
    assert in_new_process(code, XLA_PYTHON_CLIENT_PREALLOCATE=None) == 3


def test_so_do_those_of_a_study():
    code = """
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        study = jaxde.study.compare("de", "sphere", dim=2, runs=2, executor=pool)
        there = pool.submit(os.getenv, "JAX_PLATFORMS"), pool.submit(jax.default_backend)
    print(json.dumps([card.is_untouched(), *(a.result() for a in there)]))
    """
    assert in_new_process(code) == [True, "cpu", "cpu"]


def test_runs_whose_gradients_do_not_fit_together_take_turns(monkeypatch, placements):
    def relaxed(x):
        def step(field, _):
            return jnp.tanh(field * x[0] + x[1]), None

        field = jax.lax.scan(step, jnp.linspace(0, 1, 5000), length=200)[0]
        return jnp.mean((field - 0.5) ** 2)

    # The gradient of one point holds 200 fields or more: at least 8 MB, or 200 MB for all runs.
    monkeypatch.setattr(capacity, "memory", lambda device=None: 150 * 2**20)
    options = {"algorithm": "de", "width": 4, "polish": True, "max_evals": 12, "runs": 24}
    found = jaxde.minimize(relaxed, [(0, 1)] * 2, **options)
    assert placements[0].width == 24 and found.success.all()
    np.testing.assert_allclose(found.fun, jax.vmap(relaxed)(found.x), atol=1e-9)


def test_memory_in_use_is_counted():
    if not is_real():
        pytest.skip("tests/core/test_capacity.py has the CPU's")
    before = capacity.memory()
    held = jnp.zeros(2**30, jnp.uint8).block_until_ready()
    assert before - capacity.memory() == pytest.approx(held.size, rel=0.05)

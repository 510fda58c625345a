"""Several devices and several processes, simulated on this machine's CPU."""

import json
import socket
import subprocess

import numpy as np
import pytest

import jaxde
from tests.helpers import ROOT, python

JOBS = """
import jax.numpy as jnp
import jaxde

def costly(x):
    return jnp.mean(jnp.sin(jnp.linspace(0, 1, 5000)[:, None] * x[None]) ** 2)

def solve(fun=lambda x: jnp.sum((x - 1) ** 2), **options):
    method = jaxde.algorithms.get("jde", population=18)
    return jaxde.minimize(fun, [(-5, 5)] * 3, algorithm=method, max_evals=300, **options).x.tolist()
"""
START = "import json, sys, jax\njax.config.update('jax_enable_x64', True)\n"


@pytest.fixture(scope="module")
def here():
    names = {"jaxde": jaxde}
    exec(JOBS, names)
    return names


def test_runs_and_evaluations_spread_over_devices(here, tmp_path):
    code = f"""
from jaxde.runtime import placement
used, choose = [], placement.choose
placement.choose = lambda *given: used.append(choose(*given)) or used[-1]
path = {str(tmp_path / "run.npz")!r}
solve(runs=6, checkpoint=path, callback=lambda result: True)
found = solve(runs=6, checkpoint=path), solve(runs=6, batching="vmap"), solve(costly)
print(json.dumps([found, [(len(one.devices), one.spread) for one in used[1:]]]))
"""
    done = python("-c", START + "jax.config.update('jax_num_cpu_devices', 4)" + JOBS + code)
    assert done.returncode == 0, done.stderr
    (runs, stacked, single), layouts = json.loads(done.stdout)
    assert layouts == [[4, False], [4, False], [4, True]]
    assert runs == here["solve"](runs=6)
    np.testing.assert_allclose(stacked, runs)
    np.testing.assert_allclose(single, here["solve"](here["costly"]))


@pytest.mark.slow
def test_two_processes_share_the_runs(here, tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("Gloo listens at the host name's address, which is not loopback here")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    join = f"""jax.distributed.initialize({address!r}, 2, int(sys.argv[1]),
        coordinator_bind_address={address!r}, cluster_detection_method="deactivate")"""
    work = """
own = []
for _ in range(2):  # the second finds the first one's cells
    study = jaxde.study.compare("de", "sphere", dim=2, runs=3, max_evals=200, out=sys.argv[2])
    assert len(study.runs) == 3
print(json.dumps([solve(runs=5, callback=own.append), len(own[0].fun)]))
jax.distributed.shutdown()
"""
    children = [
        python("-c", START + join + JOBS + work, rank, tmp_path, start=subprocess.Popen)
        for rank in (0, 1)
    ]
    try:
        outputs = [child.communicate(timeout=180) for child in children]
    finally:
        for child in children:
            child.kill()
    for out, err in outputs:
        assert out, err
        assert json.loads(next(line for line in out.splitlines() if line.startswith("[["))) == [
            here["solve"](runs=5),
            3,
        ]


@pytest.mark.slow
def test_under_the_users_mesh():
    done = python(ROOT / "tests" / "backend" / "meshes.py", "de")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", jaxde.algorithms.names())
def test_every_algorithm_under_the_users_mesh(name):
    done = python(ROOT / "tests" / "backend" / "meshes.py", name, "brief")
    assert done.returncode == 0, done.stderr

"""How much memory is free, under each kind of limit."""

from types import SimpleNamespace

import jax
import psutil
import pytest

from jaxde.core import capacity
from tests.helpers import python

MB = 2**20


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    def write(own, files):
        for name, text in {"own": own, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(capacity, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(capacity, "_CGROUPS", tmp_path)
    return write


def test_a_limit_of_cgroup_v2_on_a_parent_group(cgroups):
    job = {"max": 500 * MB, "current": 300 * MB, "stat": f"anon 7\ninactive_file {100 * MB}"}
    step = {"max": "max", "current": MB, "stat": "anon 7"}
    files = {f"job/memory.{name}": text for name, text in job.items()}
    cgroups("0::/job/step", files | {f"job/step/memory.{name}": a for name, a in step.items()})
    assert capacity.memory() == 300 * MB


@pytest.mark.parametrize("folder", ["slurm/job_7/", ""])  # a container sees its group as the root
def test_a_limit_of_cgroup_v1(cgroups, folder):
    files = {"limit_in_bytes": 400 * MB, "usage_in_bytes": 150 * MB, "stat": "total_active_file 0"}
    own = "5:cpu,cpuacct:/\n4:memory:/slurm/job_7"
    cgroups(own, {f"memory/{folder}memory.{name}": text for name, text in files.items()})
    assert capacity.memory() == 250 * MB


@pytest.mark.parametrize("shares", [{"MEM_PER_NODE": 1}, {"MEM_PER_CPU": 0.25}])
def test_a_limit_of_slurm(monkeypatch, shares):
    limit = psutil.Process().memory_info().rss // MB + 400
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    for name, share in shares.items():
        monkeypatch.setenv(f"SLURM_{name}", str(int(share * limit)))
    assert capacity.memory() == pytest.approx(400 * MB, abs=20 * MB)


def test_memory_that_others_use(monkeypatch):
    taken = SimpleNamespace(total=2**40, available=90 * MB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: taken)
    with pytest.raises(MemoryError, match="needs about 0.2 GB of memory, but only 0.1 GB are free"):
        capacity.require(200 * MB, "this", "do less")


def test_that_of_the_default_device(monkeypatch):
    def card(used):
        return SimpleNamespace(memory_stats=lambda: {"bytes_limit": 80, "bytes_in_use": used})

    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [card(70 if backend else 5)])
    assert capacity.memory() == 75
    with jax.default_device("cpu"):
        assert capacity.memory() == 10


def test_the_command_line_says_in_one_line_that_it_ran_out(tmp_path):
    cause = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9GiB.\\nBuffers: ..."
    code = f"""if True:
        import jax, jaxde.cli.run
        def solve(*args, **options):
            raise jax.errors.JaxRuntimeError("{cause}")
        jaxde.cli.run.solve = solve
        raise SystemExit(jaxde.cli.main(["run", "sphere", "--dim", "2"]))
    """
    done = python("-c", code)
    (line,) = [line for line in done.stderr.splitlines() if "━" not in line]
    assert done.returncode == 2 and "ran out of memory" in line and line.endswith("9GiB.")

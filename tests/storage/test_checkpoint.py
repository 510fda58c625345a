import dataclasses
import errno
import os
import subprocess
import time
import zipfile

import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.storage import files
from tests.helpers import BOX, assert_same, python, rastrigin, sphere


def solve(path, fun=rastrigin, **options):
    options = {"algorithm": "jade", "max_evals": 3000, "runs": 2, "history": True, **options}
    return jaxde.minimize(fun, options.pop("bounds", BOX), checkpoint=path, **options)


def halfway(result):
    return result.nfev.min() > 1000


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "new" / "run.ckpt"
    assert solve(path, callback=halfway).nfev.max() < 3000
    return path


def test_a_stopped_run_resumes_bit_for_bit(saved):
    first = []
    assert_same(solve(saved, callback=first.append), solve(None))
    assert first[0].nfev.min() > 1000
    assert_same(solve(saved), solve(None))  # and a finished one returns its result


@pytest.mark.slow
def test_a_killed_process_resumes_bit_for_bit(tmp_path):
    path = tmp_path / "run.npz"
    code = f"""if True:
        import time, jax, jaxde
        jax.config.update("jax_enable_x64", True)
        fun = jaxde.host(lambda x: time.sleep(0.01) or ((x - 1) ** 2).sum())
        jaxde.minimize(fun, {BOX}, algorithm="jade", max_evals=3000, checkpoint={str(path)!r})
    """
    with python("-c", code, start=subprocess.Popen) as child:
        while not (path.exists() and files.load(path, "checkpoint")[1]["nfev"][0] > 60):
            assert child.poll() is None, child.stderr.read()
            time.sleep(0.05)
        child.kill()
    calls, options = [], {"runs": None, "history": False}
    resumed = solve(path, jaxde.host(lambda x: calls.append(x) or sphere(x)), **options)
    assert len(calls) < 2950
    assert_same(resumed, solve(None, jaxde.host(sphere), **options))
    with pytest.raises(ValueError, match="objective"):
        solve(path, jaxde.host(lambda x: sphere(x, 2.0)), **options)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"algorithm": jaxde.algorithms.get("jade", c=0.2)}, "c=0.1.*c=0.2"),
        ({"fun": sphere}, "objective"),
        ({"bounds": [(-5, 6)] * 2}, "bounds"),
        ({"seed": 1}, "seed"),
        ({"runs": 3}, "runs"),
        ({"max_evals": 2000}, "max_evals"),
    ],
)
def test_another_jobs_file_is_refused_and_kept(saved, change, words):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=words):
        solve(saved, **change)
    assert saved.read_bytes() == before


def test_a_damaged_or_newer_file_is_refused_and_kept(saved, monkeypatch):
    good = saved.read_bytes()
    flipped = bytearray(good)
    flipped[good.index(b"algorithm.population.x") + 400] ^= 1
    for content in b"", b"my notes", good[: len(good) // 2], bytes(flipped):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            solve(saved)
        assert saved.read_bytes() == content
    saved.write_bytes(good)
    monkeypatch.setitem(files.FORMAT_VERSIONS, "checkpoint", 0)
    with pytest.raises(ValueError, match="upgrade jaxde"):
        solve(saved)


@dataclasses.dataclass
class Well:
    centre: float
    calls: int = 0

    def depth(self, x):
        self.calls += 1
        return min(1.0, float((x[0] - self.centre) ** 2))


@pytest.mark.parametrize("reach", ["args", "closure"])
def test_changed_data_is_another_job_even_on_a_plateau(tmp_path, reach):
    def run(well):
        fun, args = (lambda x, w: w.depth(x), (well,)) if reach == "args" else (well.depth, ())
        return solve(tmp_path / "a", jaxde.host(fun), bounds=[(-20, 20)], args=args, max_evals=300)

    well = Well(1.0)
    assert_same(run(well), run(well))  # what the run itself counts is no change
    with pytest.raises(ValueError, match="another job"):
        run(Well(3.0))


def test_changed_data_of_a_jax_function_is_another_job(tmp_path):
    def run(c):
        return solve(tmp_path / "a", lambda x: jnp.minimum(sphere(x, c), 1.0), max_evals=300)

    assert_same(run(1.0), run(1.0))
    with pytest.raises(ValueError, match="another job"):
        run(3.0)


def test_a_path_is_resolved_at_the_call(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sim").mkdir()
    solve("run.npz", jaxde.host(lambda x: os.chdir(tmp_path / "sim") or sphere(x)), max_evals=90)
    assert files.load(tmp_path / "run.npz", "checkpoint")[1]["nfev"].tolist() == [90, 90]
    assert not list((tmp_path / "sim").iterdir())


def test_a_full_disk_costs_no_result(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.warns(UserWarning, match="No space left"):
        result = solve(tmp_path / "a", callback=lambda _: monkeypatch.setattr(os, "fsync", full))
    assert_same(result, solve(None))
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_a_file_that_is_briefly_held_is_replaced(tmp_path, monkeypatch):
    refusals, replace = [PermissionError] * 2, os.replace

    def held(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", held)
    files.write_atomically(tmp_path / "a", b"new")
    assert (tmp_path / "a").read_bytes() == b"new"


def test_the_stray_array_of_an_old_numpy_is_ignored(saved):
    header, arrays = files.load(saved, "checkpoint")
    with zipfile.ZipFile(saved, "a") as file, file.open("allow_pickle.npy", "w") as entry:
        np.save(entry, False)
    assert list(files.load(saved, "checkpoint")[1]) == list(arrays)

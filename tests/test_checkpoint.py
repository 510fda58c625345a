import shutil
import subprocess
import time

import numpy as np
import pytest

import jaxde
from jaxde.core import files
from tests.helpers import BOX, ROOT, assert_same, python, rastrigin, sphere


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
        ({"max_evals": 4000}, "max_evals"),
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
    monkeypatch.setattr(files, "FORMAT_VERSION", 0)
    with pytest.raises(ValueError, match="upgrade jaxde"):
        solve(saved)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests" / "stored" / "checkpoint-1.npz", tmp_path)
    stored, first = files.load(tmp_path / "checkpoint-1.npz", "checkpoint")[1], []
    result = solve(path, callback=first.append)
    assert (first[0].nfev > stored["nfev"]).all() and (result.nfev == 3000).all()
    np.testing.assert_array_equal(result.history["fun"][:, 0], stored["history.fun"][:, 0])

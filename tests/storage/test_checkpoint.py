import dataclasses
import errno
import functools
import os
import subprocess
import time
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.core import files
from tests.helpers import BOX, DE, assert_same, python, rastrigin, sphere


def solve(path, fun=rastrigin, **options):
    options = {"algorithm": "jade", "max_evals": 3000, "runs": 2, "history": True, **options}
    return jaxde.minimize(fun, options.pop("bounds", BOX), checkpoint=path, **options)


BRIEF = {"algorithm": DE, "max_evals": 90, "history": False}  # where the search itself is no matter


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


def plateau(x, centre):
    return jnp.minimum(sphere(x, centre), 1.0)


def in_a_callback(centre):
    def fun(x):
        kind = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(
            lambda x: ((np.asarray(x) - centre) ** 2).sum(-1), kind, x, vmap_method="expand_dims"
        )

    return fun


HIDING = {
    "jit": lambda c: jax.jit(lambda x: plateau(x, c)),
    "jit of JAX's array": lambda c: jax.jit(functools.partial(plateau, centre=jnp.asarray(c))),
    "jit of a number": lambda c: jax.jit(lambda x: plateau(x, float(c[0]))),
    "branch": lambda c: lambda x: jax.lax.cond(x[0] < 9, jax.jit(lambda: plateau(x, c)), x.sum),
    "far away": lambda c: jax.jit(lambda x: sphere(x) - 9 * (sphere(x, c + 1) < 1e-9)),
    "callback": in_a_callback,
}


@pytest.mark.parametrize("place", HIDING)
def test_changed_data_is_another_job_wherever_it_hides(tmp_path, place):
    def run(centre):
        return solve(tmp_path / "a", HIDING[place](np.full(2, centre)), **BRIEF)

    assert_same(run(1.0), run(1.0))
    with pytest.raises(ValueError, match="another job"):
        run(3.0)


def test_rewritten_code_and_data_that_rounds_otherwise_are_the_same_job(tmp_path):
    centre = np.array([1.0, 1.3])
    first = solve(tmp_path / "a", lambda x: sphere(x, centre), max_evals=300)
    for fun in lambda x: sphere(x, np.nextafter(centre, 2)), lambda x: sphere(-x, -centre):
        assert_same(solve(tmp_path / "a", fun, max_evals=300), first)


LIMITED = {
    "limit": lambda c: {"constraints": jaxde.Constraint(lambda x: x[0], upper=c)},
    "closure": lambda c: {"constraints": lambda x: x[0] - c},
    "rewritten": lambda c: {"constraints": lambda x: x[0] - c if c < 4.9 else -(c - x[0])},
    "host limit": lambda c: {"constraints": jaxde.Constraint(jaxde.host(min), upper=c)},
    "host closure": lambda c: {"constraints": jaxde.host(lambda x: x[0] - c)},
    "simulator": lambda c: {
        "fun": jaxde.host(lambda x: (sphere(x), [x[0] - c]), with_constraints=True)
    },
}


@pytest.mark.parametrize("way", LIMITED)
def test_a_loosened_constraint_is_another_job(tmp_path, way):
    for seed in range(4):

        def run(limit, seed=seed):
            options = {"fun": sphere, "runs": None, "seed": seed, **LIMITED[way](limit)}
            return solve(tmp_path / str(seed), **BRIEF | options)

        assert_same(run(4.8), run(4.8))
        with pytest.raises(ValueError, match="another job"):
            run(4.95)


def test_a_link_stays_and_its_target_keeps_its_mode(tmp_path, monkeypatch):
    (link := tmp_path / "link").symlink_to(target := tmp_path / "far" / "run")
    solve(link, callback=halfway)
    target.chmod(0o600)
    synced, sync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda d: synced.append(os.fstat(d).st_ino) or sync(d))
    solve(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert files.load(target, "checkpoint")[1]["nfev"].tolist() == [3000, 3000]
    assert synced[-1] == target.parent.stat().st_ino and list(target.parent.iterdir()) == [target]


@pytest.mark.slow
def test_a_second_call_on_one_file_is_refused(tmp_path):
    (link := tmp_path / "link").symlink_to(path := tmp_path / "run")
    code = """if True:
        import sys, jaxde
        jaxde.minimize(jaxde.host(sum), [(0, 1)], algorithm="de", checkpoint=sys.argv[1])
    """

    def meanwhile(_):
        for name in path, link:
            with pytest.raises(ValueError, match="in use by another call"):
                solve(name)
        assert "in use" in python("-c", code, path).stderr
        return True

    solve(path, callback=meanwhile)
    assert_same(solve(path), solve(None))

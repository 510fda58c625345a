"""The cache on disk: a hit saves the compilation, and changes nothing else."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxde import cli
from jaxde.backend import cache, executables
from tests.helpers import assert_same, cases, forget, python, solve, sphere

SECRET = 1.2345678912345
DATA = np.full(100, SECRET)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDE_CACHE", str(tmp_path / "cache"))
    forget()
    return tmp_path / "cache"


def anew(fun=sphere, **options):
    forget()
    return solve(fun, max_evals=90, **options)


def test_a_hit_compiles_nothing_and_gives_the_same(folder, compilations, monkeypatch):
    first = anew()
    before, (entry,) = len(compilations), cache.entries(folder)
    assert_same(anew(), first)
    assert float(anew(lambda x: sphere(x, SECRET)).fun) != float(first.fun)
    assert len(compilations) == before
    assert not (entry.stat().st_mode | folder.stat().st_mode) & 0o077
    monkeypatch.setenv("JAXDE_CACHE", "off")
    assert_same(anew(), first)
    assert len(compilations) > before


def test_the_key_tells_apart_all_that_xla_is_given(monkeypatch):
    def key(fun=jnp.sin, dtype=np.float32, options=None):
        lowered = jax.jit(fun).lower(jax.ShapeDtypeStruct((3000,), dtype))
        return executables.key(lowered, options, jax.devices())

    keys = [key(), key(jnp.cos), key(dtype=np.float64), key(options={"xla_a": 1})]
    assert key() == keys[0]
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX")
    keys.append(key())
    monkeypatch.setattr(executables, "_processor", lambda: "another")
    assert len({*keys, key()}) == len(keys) + 1


def test_a_small_array_that_is_built_in_is_never_that_of_an_earlier_call(folder):
    for centre in 1.0, 2.0, 1.0:
        table = np.where(np.arange(60) == 31, centre, 0)
        forget()
        found = solve(jax.jit(lambda x, table=table: sphere(x, table @ jnp.ones_like(x, shape=60))))
        np.testing.assert_allclose(found.x, centre, atol=1e-6)
    assert cache.entries(folder)


def test_an_ablation_and_the_original_each_get_their_own(folder, monkeypatch):
    def search():
        return solve(sphere, algorithm="jade").fun

    with monkeypatch.context() as patch:
        patch.setattr("jaxde.algorithms.jade.binomial", lambda rng, parents, *_: parents)
        stuck = search()
    assert stuck > 1e-3 > 1e-9 > (clean := search())
    forget()  # as in a later process
    assert search() == clean and len(cache.entries(folder)) == 2


@jax.custom_jvp
def with_data_in_its_rule(x):
    return x.sum()


with_data_in_its_rule.defjvp(lambda x, dx: (x[0].sum(), (dx[0][0] * DATA).sum()))
HOLDERS = {
    "jit": jax.jit(lambda x: sphere(x[0], DATA)),
    "piecewise": lambda x: jnp.piecewise(x, [x > 0], [lambda a: sphere(a, DATA), 0.0]).sum(),
    "rule": with_data_in_its_rule,
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_program_with_an_array_built_in_stays_off_the_disk(folder, name):
    assert anew(HOLDERS[name], polish=name == "rule").success and not cache.entries(folder)


def test_a_stored_program_calls_back_the_function_of_the_later_call(folder, compilations):
    def shifted_by(shift):
        def on_host(x):
            return np.asarray(x, np.float32) + np.float32(shift)  # JAX would compile its own sum

        like = jax.ShapeDtypeStruct((2,), np.float32)
        return lambda x: sphere(jax.pure_callback(on_host, like, x, vmap_method="expand_dims"))

    first, before = solve(shifted_by(1.0)), len(compilations)
    forget()
    second = solve(shifted_by(3.0))
    assert len(compilations) == before
    np.testing.assert_allclose([first.x, second.x], [[0, 0], [-2, -2]], atol=1e-5)


def decay(x):
    import diffrax

    term, times = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=np.ones(1))
    return sphere(diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.5, x, 1.0, saveat=times).ys)


@pytest.mark.parametrize(
    "fun",
    cases([decay, lambda x: sphere(jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(2), x))], [decay]),
    ids=["diffrax", "solve"],
)
def test_programs_that_call_libraries_are_kept(folder, compilations, fun):
    first, before = anew(fun), len(compilations)
    assert_same(anew(fun), first)
    assert len(compilations) == before and len(cache.entries(folder)) == 1


def test_within_a_shared_folder_it_has_a_private_one(folder):
    folder.mkdir()
    folder.chmod(0o775)
    anew()
    (own,) = folder.iterdir()
    assert own == cache.folder() and len(cache.entries(own)) == 1 and not own.stat().st_mode & 0o077


def test_no_entry_holds_data_or_a_path(folder):
    anew(
        lambda x, more: sphere(x, np.full(2, SECRET)) + SECRET * more.sum(), args=np.full(3, SECRET)
    )
    (stored,) = (path.read_bytes() for path in cache.entries(folder))
    for text in np.float64(SECRET).tobytes(), b"1.234567", __file__.encode():
        assert text not in stored


@pytest.mark.parametrize("fault", ["cut", "flipped", "open file", "open folder", "another's"])
def test_an_entry_that_is_damaged_or_unsafe_is_not_loaded(tmp_path, fault, monkeypatch):
    cache.write(tmp_path, "a", b"program")
    assert cache.read(tmp_path, "a") == b"program"
    (entry,) = cache.entries(tmp_path)
    {
        "cut": lambda: entry.write_bytes(entry.read_bytes()[:-1]),
        "flipped": lambda: entry.write_bytes(entry.read_bytes().replace(b"gram", b"grom")),
        "open file": lambda: entry.chmod(0o666),
        "open folder": lambda: tmp_path.chmod(0o777),
        "another's": lambda: monkeypatch.setattr(os, "geteuid", lambda: 12345),
    }[fault]()
    assert cache.read(tmp_path, "a") is None


def test_a_fault_of_the_disk_costs_only_the_compilation(folder, monkeypatch, fallbacks):
    def full(*_):
        raise OSError(28, "No space left on device")

    first = anew()
    (entry,) = cache.entries(folder)
    cache.write(folder, entry.stem, b"whole, but no program")
    monkeypatch.setattr(type(folder), "write_bytes", full)
    assert_same(anew(), first)
    assert list(folder.iterdir()) == [entry] and "could not load" in fallbacks.pop()
    monkeypatch.setenv("JAXDE_CACHE", str(entry / "no folder"))
    assert_same(anew(), first)


def test_the_least_used_go_first_and_writers_share_the_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, name in enumerate("abc"):
        cache.write(tmp_path, name, bytes(1000))
        os.utime(tmp_path / f"{name}.jaxde", (age, age))
    cache.read(tmp_path, "a")
    cache.write(tmp_path, "d", bytes(1000))
    assert {path.stem for path in cache.entries(tmp_path)} == set("acd")

    def use(n):
        cache.write(tmp_path, str(n % 5), data := bytes([n % 5]) * 1000)
        return cache.read(tmp_path, str(n % 5)) in (data, None)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(use, range(200)))
    assert len(list(tmp_path.iterdir())) <= 3


def test_the_command_line_shows_and_clears_it(folder, capsys, monkeypatch):
    cache.write(folder, "a", bytes(10**6))
    (folder / "notes.txt").touch()
    assert cli.main(["cache"]) == cli.main(["cache", "clear"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == str(folder) and "1 programs, 1.0 MB" in lines[1] and "0 programs" in lines[3]
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]
    monkeypatch.delenv("JAXDE_CACHE")
    assert str(cache.folder()) == os.environ["JAX_COMPILATION_CACHE_DIR"]
    monkeypatch.setitem(os.environ, "JAXDE_CACHE", "0")
    assert cache.folder() is None


@pytest.mark.slow
def test_processes_share_it_even_where_lapack_or_jaxs_own_cache_is_used(tmp_path):
    code = """if True:
        import jax, jax.numpy as jnp, jaxde
        seen = []
        listen = lambda name, *_, **__: seen.append(name)
        jax.monitoring.register_event_duration_secs_listener(listen)
        found = jaxde.minimize(
            lambda x: x @ x, [(1, 5)] * 3, algorithm="lshade-cnepsin", max_evals=500, runs=2
        )
        print(found.fun.tolist(), "|", sum("backend_compile" in name for name in seen))
    """
    env = {"JAXDE_CACHE": str(tmp_path / "ours"), "JAX_COMPILATION_CACHE_DIR": None}
    both = [python("-c", code, env=env, start=subprocess.Popen) for _ in range(2)]
    found = [child.communicate()[0] for child in both] + [python("-c", code, env=env).stdout]
    assert found[-1].endswith("| 0\n")
    # What JAX's own cache gives back has lost the machine code that storing it again would need.
    env["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "jaxs")
    for place in "0", str(tmp_path / "later"), str(tmp_path / "later"):
        found.append(python("-c", code, env=env | {"JAXDE_CACHE": place}).stdout)
    assert len({line.partition("|")[0] for line in found}) == 1

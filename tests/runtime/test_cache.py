"""The cache on disk: a hit saves the compilation, and changes nothing else."""

import os
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import cli
from jaxde.algorithms import DE, get
from jaxde.backend import program
from jaxde.runtime import compilation, placement, recall
from jaxde.storage import cache
from tests.helpers import BOX, assert_same, cases, needs_kernels, python, rastrigin, solve, sphere

SECRET = 1.2345678912345


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDE_CACHE", str(tmp_path / "cache"))
    forget()
    return tmp_path / "cache"


def forget():
    """As in a new process."""
    compilation._recalled.cache_clear()
    program._programs.clear()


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


def with_rule(slope):
    @jax.custom_jvp
    def fun(x):
        return x.sum()

    fun.defjvp(lambda x, dx: (fun(*x), slope * dx[0].sum()))
    return fun


def key(fun, method=DE(), bounds=BOX, **options):  # noqa: B008
    from jaxde.backend.settings import Settings
    from jaxde.request import make_request

    job, evaluator, *_ = make_request(Settings.current(), fun, bounds, method, **options)
    return recall._key(jax.tree.structure((job, evaluator)), jax.devices(), True)


def test_the_key_tells_apart_all_that_is_compiled_in(monkeypatch):
    keys = [
        key(sphere),
        key(rastrigin),
        key(lambda x: sphere(x) ** 3),
        *(key(jax.jit(lambda x, c=c: sphere(x, c))) for c in (2.0, 3.0)),
        *(key(with_rule(slope)) for slope in (1.0, 2.0)),
        key(sphere, DE(strategy="best/1/bin")),
        key(sphere, bounds=np.float32(BOX)),
        key(sphere, history=True),
        key(sphere, constraints=sphere),
    ]
    with jax.default_matmul_precision("bfloat16"):
        keys.append(key(sphere))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX")
    keys.append(key(sphere))
    for module, name in (recall, "_source"), (recall.lasting, "_processor"):
        monkeypatch.setattr(module, name, lambda: "another")
        keys.append(key(sphere))
    assert None not in keys and len(set(keys)) == len(keys)


def test_what_cannot_be_keyed_or_holds_data_has_no_key(monkeypatch):
    data = jnp.full(2, SECRET)
    assert key(lambda x: sphere(x, data) * SECRET + jnp.log10(x[0]) + jax.nn.softplus(x[1]))
    assert not key(jax.jit(lambda x: sphere(x, data)))
    assert not key(jax.jit(lambda x: sphere(x, SECRET)))
    assert not key(lambda x: jax.pure_callback(np.sum, x[0], x, vmap_method="sequential"))
    with monkeypatch.context() as patch:
        patch.setattr(DE, "tell", lambda self, state, *_: state)
        assert not key(sphere)
    recall._source.cache_clear()
    monkeypatch.setattr(recall, "_IMPORTED", 0)  # as if the source had been edited since
    assert not key(sphere)


MINE = """
import functools, math, os, typing
import jax, jax.numpy as jnp, numpy as np
import jaxde
from jaxde.operators import mutate

GAIN = 0.5

class State(typing.NamedTuple):
    members: jaxde.Population
    wins: jax.Array

def pull(x):
    return GAIN * x

def scaled(factor):
    return lambda x: factor * x

shrink = scaled(0.75)

class Base(jaxde.Algorithm):
    def tell(self, state, trials, notes, ctx):
        won = trials.fitness < state.members.fitness
        return State(state.members.accept(trials, won), state.wins + won.sum())

class Mine(Base):
    F: float = 0.5
    reach = 2

    def init(self, population, ctx):
        return State(population, jnp.int32(0))

    def ask(self, state, ctx, nudge=1):
        x = mutate("rand/1", ctx.rng, state.members, self.F) + nudge / self.reach / math.pi
        return jaxde.Batch(0.5 + shrink(jax.lax.map(pull, jnp.sin(x))))
"""


@pytest.fixture
def mine(monkeypatch):
    """Makes that algorithm, as a notebook's cell would, with one piece of its text replaced."""

    def made(old="", new=""):
        assert old in MINE
        monkeypatch.setitem(sys.modules, "cell", cell := types.ModuleType("cell"))
        exec(MINE.replace(old, new), vars(cell))
        return cell.Mine(population=30)

    return made


def test_a_users_algorithm_is_known_by_its_code(mine):
    edits = [
        ("GAIN = 0.5", "GAIN = 0.25"),
        ("GAIN * x", "GAIN + x"),
        ("scaled(0.75)", "scaled(0.5)"),
        ("reach = 2", "reach = 3"),
        ("nudge=1", "nudge=2"),
        ("jnp.sin", "jnp.cos"),
        ("rand/1", "best/1"),
        ("fitness < state", "fitness <= state"),
        ("    wins: jax.Array", "    wins: jax.Array\n    more: int = 0"),
        ("    reach = 2", "    reach = 2\n    def __post_init__(self): pass"),
    ]
    keys = [key(sphere, mine(*edit)) for edit in [(), *edits]]
    assert None not in keys and len(set(keys)) == len(keys)
    assert keys[0] == key(sphere, mine("def pull", "# a remark\ndef pull"))


@pytest.mark.parametrize(
    "edit",
    [
        ("GAIN = 0.5", f"GAIN = {SECRET}"),
        ("GAIN = 0.5", "GAIN = np.ones(2)"),
        ("GAIN * x", "np.random.rand() * x"),
        ("GAIN * x", "len(os.environ) * x"),
        ("GAIN * x", "len(open(os.devnull).read()) * x"),
        ("GAIN * x", "__import__('time').time() * x"),
        ("GAIN * x", "(lambda xp: xp.pi)(np) * x"),
        ("GAIN * x", "x if x.size else jnp.load('data.npy')"),
        ("GAIN * x", "jax.debug.print('{}', x) or x"),
        ("return GAIN * x", "import time; return x"),
        ("def pull", "@functools.cache\ndef pull"),
        ("reach = 2", "reach, seen = 2, []"),
    ],
)
def test_one_that_may_hold_data_or_learn_from_elsewhere_has_no_key(mine, edit):
    assert key(sphere, mine(*edit)) is None


def test_nor_has_one_with_data_for_a_static_parameter(mine):
    method = mine("F: float = 0.5", "F: float = 0.5\n    table: tuple = (1, 2)")
    assert len({None, key(sphere, method), key(sphere, method.replace(table=(1, 3)))}) == 3
    assert key(sphere, method.replace(table=(1, SECRET))) is None


def test_a_hit_for_it_compiles_nothing_and_is_never_stale(folder, mine, compilations, monkeypatch):
    first = anew(algorithm=mine())
    before = len(compilations)
    assert_same(anew(algorithm=(method := mine())), first)
    assert len(compilations) == before
    # JAX holds a trace of `pull` with the old gain, which must not be stored under the new key.
    monkeypatch.setenv("JAXDE_CACHE", "0")
    anew(algorithm=method)
    expected = anew(algorithm=mine("GAIN = 0.5", "GAIN = 0.25"))
    monkeypatch.setenv("JAXDE_CACHE", str(folder))
    method.ask.__globals__["GAIN"] = 0.25
    assert_same(anew(algorithm=method), expected)
    assert float(expected.fun) != float(first.fun)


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


def test_a_fault_of_the_disk_costs_only_the_compilation(folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    first = anew()
    (entry,) = cache.entries(folder)
    cache.write(folder, entry.stem, b"whole, but no program")
    monkeypatch.setattr(type(folder), "write_bytes", full)
    assert_same(anew(), first)
    assert list(folder.iterdir()) == [entry]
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


@needs_kernels
def test_an_edited_function_or_budget_leaves_the_search_compiled(compilations):
    jaxde.minimize(lambda x: sphere(x) + 3, BOX, max_evals=2000)
    before = len(compilations)
    found = jaxde.minimize(lambda x: jnp.abs(x - 2).sum() + jnp.tanh(0 * x[0]), BOX, max_evals=1900)
    assert len(compilations) - before == 2  # the objective, at the height of two kinds of batch
    assert found.fun < 1e-3 and found.nfev == 1900


def test_similar_budgets_give_the_default_the_same_sizes():
    def form(evals):
        task = jaxde.core.protocol.Task(30, int(evals), None, False, True)
        return jax.tree.structure(get("auto").prepare(task))

    for evals in 1e3, 2e3, 1e4, 5e4, 8e4, 1e5, 3e5:
        assert form(0.95 * evals) == form(evals) == form(1.1 * evals)


DATA = np.random.default_rng(0).normal(size=5000)
JOBS = {
    "plain": (rastrigin, 2, {}),
    "float32": (lambda x: rastrigin(x @ DATA[:144].reshape(12, 12).astype(x.dtype)), 12, {}),
    "differences": (rastrigin, 7, {"gradient": False, "history": True}),
    "constrained": (rastrigin, 4, {"constraints": lambda x: 1 - x.sum()}),
    "integers": (rastrigin, 10, {"integers": np.arange(10) < 4, "tol": 1e-4}),
    "long sums": (lambda x: jnp.abs(x[0] * jnp.sin(x[1] * DATA) - DATA).mean(), 2, {}),
    "a target": (rastrigin, 2, {"target": 1e-3}),
    "generations": (rastrigin, 2, {"max_generations": 50}),
    "large": (rastrigin, 70, {}),
    "many cosines": (rastrigin, 64, {"width": 64}),
}


@needs_kernels
@pytest.mark.parametrize("job", cases(JOBS, slow=list(JOBS)[1:]))
def test_compiled_apart_or_as_one_loop_it_is_the_same_run(job, monkeypatch, placements):
    fun, dim, options = JOBS[job]
    bounds = np.array([(-4, 5)] * dim, np.float32 if job == "float32" else float)
    found = [jaxde.minimize(fun, bounds, max_evals=1000 * dim, **options)]
    monkeypatch.setattr(placement, "_MOST_SPLIT", 0)
    found.append(jaxde.minimize(fun, bounds, max_evals=1000 * dim, **options))
    assert [place.relayed for place in placements] == [True, False]
    assert_same(*found)


@needs_kernels
def test_the_way_a_job_runs_depends_on_the_job_alone():
    from jaxde.backend.settings import Settings
    from jaxde.request import make_request

    def is_split(evals, single=True):
        job, evaluator, *_ = make_request(Settings.current(), sphere, BOX, "auto", max_evals=evals)
        return placement.choose(job, evaluator, 1, "auto", single).relayed

    assert all(is_split(100_000) for _ in range(20))
    assert not is_split(10**7) and not is_split(100_000, single=False)

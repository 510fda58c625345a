"""Results as dicts and in files, and the status by name."""

import dataclasses
import json
import pickle
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.core import files, keeping
from tests.helpers import BOX, DE, ROOT, assert_same, solve, sphere

X = np.linspace(0, 4, 20)
NAMED = {"rate": jaxde.Real(1e-3, 1, log=True), "kind": jaxde.Choice(["=a", "ü", None, (1, 2)])}


def decay(p, x):
    return p["height"] * jnp.exp(-p["rate"] * x)


def fitted(**options):
    y = 3 * np.exp(-0.7 * X) + 0.01 * np.cos(40 * X)
    return jaxde.fit(decay, X, y, {"height": (0, 9), "rate": (0, 9)}, **options)


def two(x):
    return {"near": sphere(x), "far": sphere(x, -1.0)}


def with_aux(p):
    return p["rate"] + (p["kind"] != "ü"), {"note": "fine", "parts": [1, 2.5]}


RESULTS = {
    "plain": lambda: solve(sphere),
    "runs": lambda: solve(sphere, runs=3, history=True),
    "host": lambda: solve(jaxde.host(with_aux), NAMED, 90, log=True, has_aux=True),
    "front": lambda: jaxde.pareto(two, BOX, size=8, max_evals=200),
    "fronts": lambda: jaxde.pareto(two, BOX, size=8, max_evals=200, runs=2),
    "fit": lambda: fitted(sigma=0.01),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_loaded_result_is_the_saved_one(name, tmp_path):
    (found := RESULTS[name]()).save(path := tmp_path / "new folder" / "kept")
    with jax.enable_x64(False):
        loaded = jaxde.load(str(path))
    assert type(loaded) is type(found) and repr(loaded) == repr(found)
    for new, old in zip(*map(jax.tree.leaves, (loaded, found)), strict=True):
        assert np.asarray(new).dtype == np.asarray(old).dtype
        np.testing.assert_array_equal(new, old)
    assert loaded.to_dict() == json.loads(
        json.dumps(jax.device_get(found).to_dict(), allow_nan=False)
    )


def test_a_dict_has_the_users_names_and_units():
    found = RESULTS["host"]()
    shown = found.to_dict()
    assert shown["x"] == {"rate": float(found.x["rate"]), "kind": "ü"} and shown["x"]["rate"] > 0
    assert (shown["status"], shown["success"], shown["nfev"]) == ("MAX_EVALS", True, 90)
    assert shown["aux"] == {"note": "fine", "parts": [1, 2.5]} and len(shown["log"]["kind"]) == 90
    assert list(RESULTS["front"]().to_dict()["fun"]) == ["near", "far"]
    assert fitted().to_dict()["params"] == pytest.approx({"height": 3, "rate": 0.7}, rel=0.01)
    assert solve(lambda x: jnp.nan * x[0]).to_dict()["fun"] is None


def test_a_loaded_fit_has_all_but_its_model(tmp_path):
    (found := fitted()).save(tmp_path / "fit.npz")
    loaded = jaxde.load(tmp_path / "fit.npz")
    with pytest.raises(ValueError, match="band needs the model"):
        loaded.band(X)
    np.testing.assert_allclose(loaded.derived(lambda p: decay(p, X)), found.band(X))
    assert loaded.plot().axes


def test_files_of_format_1_open():
    """They were written when the format was made, and are never written again."""
    result, front, fit = (
        jaxde.load(ROOT / "tests" / "stored" / f"{name}-1.npz")
        for name in ("result", "front", "fit")
    )
    assert result.x["kind"] == "ü" and result.fun == result.x["rate"] == result.log["value"].min()
    np.testing.assert_allclose(front.fun["near"], ((front.x - 1) ** 2).sum(axis=1))
    assert "±" in repr(fit) and abs(fit.params["rate"] - 0.7) < 3 * fit.stderr["rate"] < 0.02


def random_tree(random, depth):
    leaves = [None, True, 2**70, -0.0, np.inf, "array", "", np.float32(0.1), np.zeros((0, 2), int)]
    leaves += [np.array([1j]), np.array(["a", "bc"]), np.array([None, "a", 1], object)]
    if not depth or random.random() < 0.2:
        return leaves[random.integers(len(leaves))]
    parts = [random_tree(random, depth - 1) for _ in range(random.integers(4))]
    return [parts, tuple(parts), dict(zip(["dict", np.int64(7), (1, "a")], parts, strict=False))][
        random.integers(3)
    ]


def test_any_plain_data_comes_back(tmp_path):
    random, found = np.random.default_rng(0), solve(sphere)
    for _ in range(60):
        found.replace(aux=(tree := random_tree(random, 3))).save(tmp_path / "a")
        loaded = jaxde.load(tmp_path / "a")
        assert repr(keeping.plain(loaded.aux, "aux")) == repr(keeping.plain(tree, "aux"))
        np.testing.assert_equal(loaded.aux, tree)
        json.dumps(loaded.to_dict(), allow_nan=False)


def test_models_become_dicts_and_functions_their_names(tmp_path):
    import equinox
    from flax import nnx

    model = equinox.nn.MLP(2, 1, 3, 1, activation=jnp.tanh, key=jax.random.key(0))
    layer, record = nnx.Linear(2, 1, rngs=nnx.Rngs(0)), dataclasses.make_dataclass("R", ["a"])(1)
    aux = [layer, record, jnp.ones(1, jnp.bfloat16) / 3]
    solve(sphere).replace(x=model, aux=aux).save(tmp_path / "a")
    loaded = jaxde.load(tmp_path / "a")
    assert_same(loaded.x["layers"][1]["weight"], model.layers[1].weight)
    assert_same(jax.tree.leaves(loaded.aux[0]), jax.tree.leaves(layer))
    assert loaded.x["activation"] == "tanh" and loaded.aux[1] == {"a": 1}
    assert loaded.aux[2] == aux[2]


def test_what_cannot_be_stored_is_refused_and_the_old_file_stays(tmp_path):
    (found := solve(sphere)).save(path := tmp_path / "a")
    with pytest.raises(TypeError, match=r"aux holds a object.*replace\(aux="):
        found.replace(aux=[object()]).save(path)
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda result: result.save(path))(found)
    assert jaxde.load(path).fun == found.fun and [*tmp_path.iterdir()] == [path]


def test_a_damaged_foreign_or_newer_file_is_refused(tmp_path, monkeypatch):
    (found := solve(sphere)).save(path := tmp_path / "a.npz")
    whole, middle = path.read_bytes(), zipfile.ZipFile(path).infolist()[0].compress_size // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for data in b"", whole[:-9], flipped, pickle.dumps(1):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="damaged, or is no jaxde result"):
            jaxde.load(path)
    for kind, header in ("cell", {}), ("result", {"class": "Result", "fields": {"log": None}}):
        files.save(path, kind, header, {})
        with pytest.raises(ValueError, match="no jaxde result"):
            jaxde.load(path)
    with monkeypatch.context() as patch:
        patch.setitem(files.FORMAT_VERSIONS, "result", 99)
        found.save(path)
    with pytest.raises(ValueError, match="upgrade jaxde"):
        jaxde.load(path)


def test_a_status_prints_as_its_name_and_stays_a_number():
    one, several = solve(sphere), solve(sphere, runs=3, history=True)
    assert f"{one.status} {one.status!r} {several.status[1]}" == "MAX_EVALS MAX_EVALS MAX_EVALS"
    assert str(several.status) == str(["MAX_EVALS"] * 3) and str(jaxde.Status.TARGET) == "TARGET"
    assert int(one.status) == 1 and (several.status == jaxde.Status.MAX_EVALS).all()
    assert str(several.status == 1) == "[ True  True  True]" and str(several.status.sum()) == "3"
    assert jax.jit(lambda status: status + 1)(one.status) == 2
    inside = jax.jit(lambda: jaxde.minimize(sphere, BOX, algorithm=DE, max_evals=60))()
    for result in inside, several.best(), one.replace(nit=one.nit), pickle.loads(pickle.dumps(one)):
        assert str(result.status) == "MAX_EVALS"
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


@pytest.mark.parametrize("form", [lambda fun: fun, jaxde.host])
def test_the_progress_bar_shows_the_best_feasible_value(form, capsys):
    found = solve(form(sphere), progress=True, runs=3, constraints=lambda x: 2 - x[0])
    assert f"best {found.best().fun:.6g}" in capsys.readouterr().err and found.best().fun >= 1
    solve(form(sphere), progress=True, constraints=lambda x: 9 - x[0])
    assert "best" not in capsys.readouterr().err

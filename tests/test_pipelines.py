"""The options for one wide run on a model's weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.algorithms import get
from jaxde.core import capacity
from tests.helpers import BOX, DE, assert_same, cases, python, solve, sphere

START = {"w": np.full((2, 2), 3.0), "b": 1.0}


def distance(p):
    return sphere(p["w"], 2.0) + (p["b"] - 1.5) ** 2


def first_points(**options):
    solver = jaxde.Solver("de", width=4000, **options)
    return solver.ask(solver.init())[0]


def test_the_scale_is_the_spread_round_x0():
    x = first_points(x0=START, scale={"w": np.array([[1.0, 2], [0, 1]]), "b": 0.01})
    assert x["w"].shape == (4000, 2, 2) and x["b"][0] == 1
    np.testing.assert_allclose(x["w"].std(axis=0), [[1, 2], [0, 1]], rtol=0.05)
    np.testing.assert_allclose([x["b"].std(), x["b"].mean()], [0.01, 1], rtol=0.05)
    x = first_points(bounds=jaxde.Bounds(0.0, np.inf), x0=np.array([0.0, 9, 9]), scale=0.1)
    assert x.min() == 0 and x[:, 1:].std() == pytest.approx(0.1, rel=0.05)


def test_x0_is_one_point_whatever_its_shape():
    found = solve(sphere, None, x0=np.zeros((3, 1), np.float32), scale=1.0)
    assert found.x.shape == (3, 1) and found.x.dtype == np.float32 and found.fun < 1e-6

    def traced(x0, scale):
        return solve(distance, None, x0=x0, scale=scale, max_evals=6000).fun

    assert jax.jit(traced)(START, 1.0) < 1e-6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": None}, "needs bounds.*x0"),
        ({"scale": 0.1}, "give x0 too"),
        ({"bounds": None, "x0": START, "scale": {"w": 1.0}}, "scale must have the structure"),
        ({"bounds": None, "x0": np.ones(2), "scale": np.ones(3)}, "scale has shape"),
        ({"x0": [1, 1], "scale": -1}, "scale must be"),
        ({"bounds": None, "x0": [np.nan, 1]}, "x0 holds a NaN"),
        ({"fun": jaxde.batched(lambda x: x.sum(axis=0))}, "batched objective was given"),
        ({"fun": jaxde.batched(lambda x: x.sum(axis=0)), "bounds": BOX * 15}, "batched objective"),
        ({"fun": jaxde.batched(jnp.sum)}, "an entry for each point"),
        ({"fun": lambda x: (x.sum(), {"x": x})}, "has_aux=True"),
        ({"fun": jaxde.host(lambda x: (x.sum(), x))}, "has_aux=True"),
        ({"fun": jaxde.batched(lambda x: (x[:, 0], x[:, 1]))}, "has_aux=True"),
        ({"has_aux": True}, r"pair \(value, aux\)"),
        ({"chunk": 0}, "chunk"),
        ({"width": 64}, "give one of the two"),
        ({"noisy": "shard"}, "shared"),
        ({"fun": jaxde.host(sphere), "noisy": "shared"}, "use noisy=True"),
        (
            {"fun": lambda x, key: x[0], "noisy": "shared", "algorithm": "l-srtde"},
            "different batches",
        ),
    ],
)
def test_bad_input_names_its_cause(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(**{"fun": sphere, **options})


def rows_seen(x, seen):
    """0, after noting how many points are evaluated at once."""

    def note(first):
        seen.append(first.size)
        return np.zeros_like(first)

    first = jax.lax.stop_gradient(x[..., 0])
    return jax.pure_callback(note, first, first, vmap_method="expand_dims")


@pytest.mark.parametrize("name", cases(["de", "auto"], slow=["auto"]))
def test_batches_and_chunks_leave_the_search_as_it_is(name):
    def run(fun, mark=lambda f: f, **options):
        rule = mark(lambda x: x[..., 0] - 0.5)
        method = DE if name == "de" else name
        return solve(mark(fun), algorithm=method, constraints=rule, max_evals=120, **options).x

    def fun(x):
        return jnp.sum((x - 1) ** 4, axis=-1) + rows_seen(x, seen)

    seen = []
    expected = run(fun)
    for mark in (lambda f: f), jaxde.batched:
        seen.clear()
        np.testing.assert_allclose(run(fun, mark, chunk=7), expected, atol=1e-7)
        assert 3 < max(seen) <= 7


def test_a_batched_function_inside_other_transformations():
    def lowest(c):
        fun = jaxde.batched(lambda p: jnp.sum((p["w"] - c) ** 2, axis=(1, 2)) + p["b"] ** 2)
        return solve(fun, None, x0=START, scale=2.0, max_evals=6000, runs=2).x["w"].mean()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lowest)))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose([values, slopes], [[1, 2], [1, 1]], atol=1e-2)


def test_a_batch_that_cannot_fit_is_chunked_by_itself(monkeypatch):
    seen, data = [], np.linspace(0, 2, 400_000)
    monkeypatch.setattr(capacity, "memory", lambda device=None: 2**29)
    found = solve(lambda x: jnp.mean((x[0] - data) ** 2) + rows_seen(x, seen), max_evals=300)
    assert 1 < max(seen) < 10 and found.x[0] == pytest.approx(1, abs=0.1)
    with pytest.raises(MemoryError, match=r"pass chunk=\d+"):
        solve(lambda x: jnp.sort(x[0] * data)[9], algorithm="de", width=400, chunk=400)


def with_more(x):
    return ((x - 1) ** 2).sum(axis=-1), {"twice": 2 * x, "unit": "m"}


@pytest.mark.parametrize("runs", [None, 2])
@pytest.mark.parametrize(
    "mark", [lambda f: f, jaxde.batched, jaxde.host, lambda f: jaxde.host(f, True)]
)
def test_aux_is_that_of_the_result(mark, runs):
    found = solve(mark(with_more), has_aux=True, runs=runs, max_evals=90)
    np.testing.assert_array_equal(found.aux["twice"], 2 * found.x)
    best = found.best()
    assert best.aux["unit"] == "m" and best.aux["twice"].tolist() == (2 * best.x).tolist()


def test_no_simulation_is_repeated_for_its_aux_unless_the_run_is_resumed(tmp_path):
    def simulate(x):
        calls.append(x)
        return (sphere(x), [x[0]]), (len(calls), x)

    calls, fun = [], jaxde.host(simulate, with_constraints=True)
    found = solve(fun, has_aux=True, max_evals=90, checkpoint=tmp_path / "a")
    assert len(calls) == 90 and calls[found.aux[0] - 1].tolist() == found.x.tolist()
    again = solve(fun, has_aux=True, max_evals=90, checkpoint=tmp_path / "a")
    assert again.aux[1].tolist() == found.x.tolist()


def test_aux_inside_jit():
    def run(fun):
        return jax.jit(lambda: solve(fun, has_aux=True, max_evals=90))()

    found = run(lambda x: (sphere(x), 2 * x))
    assert_same(found.aux, 2 * found.x)
    with pytest.raises(ValueError, match="aux"):
        run(jaxde.host(with_more))


@pytest.mark.parametrize(
    "name", cases(["jde", "auto", "l-shade", "pgpe"], slow=["l-shade", "pgpe"])
)
def test_shared_noise_hides_nothing(name):
    """Noise a thousand times the signal cancels only if values stay within their batch."""

    def fun(x, key):
        return sphere(x) + 1e3 * jax.random.normal(key)

    found = jaxde.minimize(fun, BOX, algorithm=name, noisy="shared", width=16, max_evals=6000)
    assert sphere(found.x) < 1e-3 and found.nfev == 6000 and abs(found.fun) < 400


@pytest.mark.parametrize(("noisy", "distinct"), [("shared", 1), (True, 6)])
def test_the_keys_of_a_batch(noisy, distinct):
    def fun(x, keys):
        draws = jnp.broadcast_to(jax.random.key_data(keys)[..., 0], len(x))
        jax.debug.callback(lambda draws: seen.append(tuple(draws.tolist())), draws)
        return x[:, 0]

    seen, solver = [], jaxde.Solver("cr-fm-nes", BOX, noisy=noisy, width=6, max_evals=40)
    solver.step(solver.step(solver.init(), jaxde.batched(fun)), jaxde.batched(fun))
    jax.effects_barrier()
    assert [len(set(batch)) for batch in seen] == [distinct] * 2 and len(set(seen)) == 2


def test_without_a_gradient_none_is_traced():
    @jax.custom_jvp
    def fun(x):
        return sphere(x)

    fun.defjvp(lambda *_: pytest.fail("it was differentiated"))
    assert solve(fun, gradient=False, polish=True, max_evals=600).fun < 1e-10


def moved(x, c):
    return jnp.sum(jnp.arange(1, 7) * (x - c) ** 2)


def test_a_converged_population_follows_an_optimum_that_has_moved():
    options = {"algorithm": get("jde", population=40), "max_evals": 12_000}
    first = jaxde.minimize(moved, BOX * 3, args=1.0, **options)
    assert np.ptp(np.asarray(first.population)) < 1e-6
    assert jaxde.minimize(moved, BOX * 3, args=3.0, x0=first.population, **options).fun < 1e-10
    options["max_evals"] = 200
    assert jaxde.minimize(moved, BOX * 3, args=1.0, x0=first.population, **options).fun <= first.fun


@pytest.mark.parametrize(
    "name", cases(["jde", "auto", "cma-es", "jso"], slow=["auto", "cma-es", "jso"])
)
def test_a_receding_horizon_needs_no_glue(name):
    solver = jaxde.Solver(name, BOX * 3, width=30, max_evals=6000)

    def period(state, c):
        state = jax.lax.fori_loop(
            0, 250, lambda _, s: solver.step(s, moved, c), solver.refresh(state)
        )
        return state, solver.result(state)

    centres = jnp.array([1.0, 1.1, -2.0, 3.0])
    state, found = jax.lax.scan(period, solver.init(), centres)
    np.testing.assert_allclose(found.x, np.tile(centres[:, None], 6), atol=1e-3)
    np.testing.assert_allclose(found.fun, jax.vmap(moved)(found.x, centres), atol=1e-15)
    fresh = solver.refresh(state)
    assert np.isnan(solver.result(fresh).fun) and not solver.done(fresh)
    np.testing.assert_array_equal(solver.ask(fresh)[0][:30], solver.result(state).population)


def equinox_model():
    import equinox

    return equinox.nn.Sequential(
        [equinox.nn.MLP(2, 1, 3, 1, key=jax.random.key(0)), equinox.nn.Dropout(0.5, inference=True)]
    )


def flax_model():
    from flax import nnx

    rngs = nnx.Rngs(0)
    dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)
    return nnx.Sequential(
        nnx.Linear(2, 3, rngs=rngs), nnx.relu, dropout, nnx.Linear(3, 1, rngs=rngs)
    )


@pytest.mark.slow
@pytest.mark.parametrize("make", [equinox_model, flax_model])
def test_a_model_is_a_starting_point(make):
    def loss(model):
        return (model(jnp.ones(2))[0] - 3) ** 2

    model = make()
    found = jaxde.minimize(loss, x0=model, algorithm="cr-fm-nes", max_evals=1500, runs=2).best()
    assert type(found.x) is type(model) and loss(found.x) < 1e-6 and "fun" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pgpe", "auto"])
def test_a_state_is_saved_by_flax_and_by_orbax(name, tmp_path):
    import orbax.checkpoint as orbax
    from flax import serialization

    solver = jaxde.Solver(name, x0=START, constraints=lambda p: p["b"] - 9)
    state = solver.step(solver.step(solver.init(), distance), distance)
    with orbax.StandardCheckpointer() as saver:
        saver.save(tmp_path / "a", state)
        saver.wait_until_finished()
        restored = [saver.restore(tmp_path / "a", solver.init(1))]
        restored.append(solver.restore(saver.restore(tmp_path / "a")))
    data = serialization.to_bytes(state)
    restored.append(serialization.from_bytes(solver.init(1), data))
    restored.append(solver.restore(serialization.msgpack_restore(data)))
    for other in restored:
        assert_same(solver.step(other, distance), solver.step(state, distance))


@pytest.mark.slow
def test_devices_share_a_wide_batch():
    code = """if True:
        import jax, jax.numpy as jnp, numpy as np, jaxde
        jax.config.update("jax_num_cpu_devices", 4)
        seen = set()
        def fun(x, key):
            jax.debug.callback(lambda x: seen.add(len(x)), x)
            return jnp.sum((x - 1) ** 2, axis=1) + jax.random.normal(key)
        def run():
            options = dict(x0=np.zeros(300), width=1024, noisy="shared", max_evals=9000)
            return jaxde.minimize(jaxde.batched(fun), **options).population
        spread = run()
        assert max(seen) == 256, seen
        with jax.default_device("cpu"):
            np.testing.assert_allclose(run(), spread, atol=1e-2)
    """
    done = python("-c", code)
    assert done.returncode == 0, done.stderr


def test_a_vectorized_host_function_gets_chunks_too():
    heights = []
    solve(jaxde.host(lambda x: heights.append(len(x)) or x[:, 0], True), chunk=8, max_evals=60)
    assert max(heights) == 8 and sum(heights) == 60


@pytest.mark.slow
@pytest.mark.parametrize("name", jaxde.algorithms.names())
def test_every_algorithm_takes_shared_noise_or_refuses_it(name):
    def fun(x, key):
        return sphere(x) + 1e3 * jax.random.normal(key)

    options = {"algorithm": name, "noisy": "shared", "width": 20, "max_evals": 8000}
    if name in ("deahcspx", "addsde", "nmside", "l-srtde", "rdex", "arrde"):
        with pytest.raises(ValueError, match="different batches"):
            jaxde.minimize(fun, BOX, **options)
    else:
        assert sphere(jaxde.minimize(fun, BOX, **options).x) < 0.01


@pytest.mark.slow
def test_many_variables_go_on_from_a_checkpoint_and_from_their_population(tmp_path):
    def run(**options):
        options = {"gradient": False, "max_evals": 6000, "constraints": lambda x: x[0], **options}
        return jaxde.minimize(sphere, [(-5, 5)] * 210, **options)

    run(checkpoint=tmp_path / "a", callback=lambda result: result.nfev > 2000)
    first = run(checkpoint=tmp_path / "a")
    assert_same(first, run())
    assert first.success and run(x0=first.population, seed=1).fun < first.fun

"""``pareto``, alone and with every other feature."""

import collections
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxde
from tests.helpers import assert_same, cases, sphere

BOX = [(-2, 3)] * 2
CORNER, VOLUME = [2, 2], 4 - 2 / 3  # of `bowls`, whose front is sqrt(a) + sqrt(b) = sqrt(2)
slow = pytest.mark.slow


def bowls(x, scale=1.0):
    return (x**2).sum(axis=-1), scale * ((x - 1) ** 2).sum(axis=-1)


def three(x):
    return {"z": x[0] ** 2, "a": (x[0] - 1) ** 2 + x[1] ** 2, "m": (x[1] - 1) ** 2}


def solve(fun=bowls, bounds=BOX, **options):
    return jaxde.pareto(fun, bounds, **{"size": 20, "max_evals": 1000, **options})


def assert_sound(front, fun=bowls, rtol=1e-9):
    values = np.asarray(front.values)
    assert len(values) and moocore.is_nondominated(values).all()
    assert np.all(np.diff(values[:, 0]) >= 0) and front.mask.all() and front.success
    own = [fun(jax.tree.map(lambda a, i=i: a[i], front.x)) for i in range(len(values))]
    own = [list(row.values()) if isinstance(row, dict) else row for row in own]
    np.testing.assert_allclose(values, own, rtol, 1e-3 * rtol * np.abs(values).max(axis=0).min())


def assert_good(front, fun=bowls, rtol=1e-9):
    assert_sound(front, fun, rtol)
    assert 0.96 < front.hypervolume(CORNER) / VOLUME < 1


class Counted:
    def __init__(self, fun):
        self.fun, self.calls = fun, []

    def __call__(self, x):
        self.calls.append(x)
        return self.fun(x)


@pytest.mark.parametrize("seed", range(4))
def test_a_front_is_undominated_true_to_its_points_and_near_the_best(seed):
    front = solve(seed=seed)
    assert_good(front)
    assert front.x.shape == (20, 2) and front.nfev == 1000 and "budget" in front.message
    assert front.fun[0, 0] < 0.01 and front.fun[-1, 1] < 0.01


@pytest.mark.parametrize("dtype", cases([np.float64, np.float32], [np.float32]))
@pytest.mark.parametrize("count", cases([2, 3, 5], [3, 5]))
def test_units_do_not_matter(count, dtype):
    problem = jaxde.problems.get("dtlz2", count + 2, objectives=count)

    def volumes(scale):
        units = np.array([1, scale, 1, 1 / scale, 1][:count], dtype)
        box = np.array(problem.bounds, dtype)
        front = solve(lambda x: units * problem.fun(x), box, size=36, max_evals=4000, runs=5)
        assert front.fun.dtype == dtype
        return np.median(front.replace(values=front.values / units).hypervolume([1.1] * count))

    best = moocore.hypervolume(problem.true_front(36), ref=[1.1] * count)
    assert min(map(volumes, (1, 1e9, 1e-9))) > 0.96 * best


@slow
@pytest.mark.parametrize("name", jaxde.problems.pareto_names())
def test_the_known_fronts_are_found(name):
    problem = jaxde.problems.get(name)
    front = jaxde.pareto(
        problem, runs=3, max_evals=50_000 if name in ("zdt4", "dtlz3") else None, seed=5
    )
    assert np.median(front.igd_plus(problem.true_front(500))) < (0.005 if "zdt" in name else 0.04)


@slow
def test_many_objectives_that_meet_few_directions_spread_over_the_whole_front():
    def fun(x):  # the front is the diagonal from 0 to 4
        return jnp.sum((x - jnp.arange(5)[:, None]) ** 2, axis=1)

    for along in solve(fun, [(-5, 5)] * 2, size=40, max_evals=4000, runs=5).x.mean(axis=2):
        assert np.diff(np.sort([0, *along, 4])).max() < 0.5


@slow
def test_ten_objectives():
    problem = jaxde.problems.get("dtlz2", objectives=10)
    assert_sound(front := jaxde.pareto(problem), problem.fun)
    assert np.median(np.linalg.norm(front.fun, axis=1)) < 1.05 and front.fun.max(0).min() > 0.9


@slow
def test_cr_adapts_to_coupling():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]

    def rate(matrix):
        def fun(x):
            gap = jnp.sum((10.0 ** jnp.linspace(0, 2, 6) * (matrix @ x[1:])) ** 2)
            return x[0] + gap, 1 - x[0] + gap

        history = jaxde.pareto(fun, [(0, 1)] + [(-3, 4)] * 6, history=True, runs=3).history
        assert history["fun"].shape == (3, 501, 2) and np.ptp(history["F"]) > 0.02
        return history["CR"][:, 50:250].mean()

    assert rate(turn) > rate(np.eye(6)) + 0.05


def test_mixed_variables_names_constraints_and_failures():
    def design(p):
        if p["r"] > 4.5:
            raise RuntimeError("no mesh")
        price = {"oak": 2.0, "steel": 3.0}[p["stuff"]]
        values = {"cost": price * p["n"] * p["r"], "bend": 9 / (price**2 * p["n"] * p["r"] ** 2)}
        return np.nan if p["n"] == 5 else values

    bounds = {"r": (1, 5), "n": jaxde.Integer(3, 8), "stuff": jaxde.Choice(["oak", "steel"])}
    rule, fun = jaxde.host(lambda p: p["n"] * p["r"] - 25), Counted(design)
    with pytest.warns(UserWarning, match="no mesh"):
        front = solve(jaxde.host(fun, on_error="skip"), bounds, constraints=rule, log=True)
    assert_sound(front, design)
    assert list(front.fun) == ["cost", "bend"] and set(front.x["stuff"]) == {"oak", "steel"}
    assert np.all(front.x["n"] * front.x["r"] <= 25) and len(front.values) == 20
    assert len(fun.calls) == front.nfev == len(front.log["bend"]) == 1000
    assert (
        set(front.fun["cost"].tolist()) <= set(front.log["cost"]) and front.log["seconds"].min() > 0
    )


def test_nothing_feasible_gives_an_empty_front():
    front = solve(constraints=lambda x: 1 + x[0] ** 2)
    assert front.x.shape == (0, 2) and not front.success and "no feasible point" in front.message
    assert front.violation == pytest.approx(1, abs=0.01)


@slow
def test_values_that_are_not_finite_fail():
    def fun(x):
        a, b = bowls(x)
        return jnp.where(x[0] < -1, -jnp.inf, a), jnp.where(x[0] > 1.5, jnp.nan, b)

    assert_good(solve(fun))
    assert "no point with finite values" in solve(lambda x: x * jnp.nan).message


@slow
def test_whole_numbers_give_each_point_once():
    front = solve(lambda x: (x[0], -x[0]), [(0, 4)], integers=[True])
    assert front.x.tolist() == [[0], [1], [2], [3], [4]]


@slow
def test_runs_jit_and_vmap_keep_the_shape_and_the_order_of_names():
    runs = solve(three, runs=2, max_evals=30)
    assert runs.fun["z"].shape == runs.mask.shape == (2, 20) and not runs.mask.all()
    keys = jax.random.split(jax.random.key(0), 2)
    mapped = jax.jit(jax.vmap(lambda key: solve(three, seed=key, max_evals=30)))(keys)
    assert list(mapped.fun) == ["z", "a", "m"] and mapped.x.shape == (2, 20, 2)
    alone = solve(three, seed=keys[1], max_evals=30)
    np.testing.assert_allclose(mapped.values[1][mapped.mask[1]], alone.values)
    np.testing.assert_array_equal(mapped.values[1, -1], mapped.values[1, len(alone.x) - 1])


@slow
@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_accelerators_layout_scans_and_searches_alike(count):
    problem = jaxde.problems.get("dtlz2", 5, objectives=count)

    def call(batching):
        return solve(problem, None, runs=2, max_evals=200, batching=batching).values

    np.testing.assert_allclose(call("vmap"), call("auto"), atol=1e-9)
    assert "length=16" in str(jax.make_jaxpr(lambda: call("vmap"))())


@slow
def test_it_has_no_gradient():
    with pytest.raises(TypeError, match="several objectives"):
        jax.grad(lambda s: solve(args=(s,)).fun.sum())(1.0)


def rows(x):
    return np.column_stack(bowls(x))


FORMS = {
    "batched": lambda: jaxde.batched(lambda x: jnp.stack(bowls(x), axis=1)),
    "batched columns": lambda: jaxde.batched(bowls),
    "vectorized": lambda: jaxde.host(rows, vectorized=True),
    "cached": lambda: jaxde.host(bowls, cache=True),
    "threads": lambda: jaxde.host(bowls, workers=ThreadPoolExecutor(3)),
    "processes": lambda: jaxde.host(lambda x: [x @ x, (x - 1) @ (x - 1)], workers=2),
}


@pytest.mark.parametrize("form", cases(FORMS, ["processes", "batched columns"]))
def test_every_form_of_function(form):
    assert_good(solve(FORMS[form]()))


@slow
def test_constraints_from_the_simulation_and_one_that_must_hold():
    fun = Counted(lambda x: (bowls(x), [x[0] - 0.5, -9]))
    guard = jaxde.Constraint(lambda x: x[1] - 0.8, keep_feasible=True)
    assert_sound(front := solve(jaxde.host(fun, with_constraints=True), constraints=guard))
    assert 0.45 < front.x[:, 0].max() <= 0.5 and np.max(fun.calls, axis=0)[1] <= 0.8


@slow
@pytest.mark.parametrize("runs", [None, 2])
@pytest.mark.parametrize("wrap", [lambda f: f, jaxde.host])
def test_aux_is_that_of_each_point(wrap, runs):
    fun = Counted(lambda x: (bowls(x), {"twice": 2 * x}))
    front = solve(wrap(fun), has_aux=True, runs=runs, max_evals=25)
    np.testing.assert_array_equal(front.aux["twice"], 2 * front.x)
    assert len(fun.calls) <= 25 * (runs or 1)


@slow
def test_a_host_function_inside_jit():
    front = jax.jit(lambda key: solve(jaxde.host(three), seed=key, max_evals=100))(
        jax.random.key(0)
    )
    assert list(front.fun) == ["z", "a", "m"] and front.mask.any()

    def call(scale, **options):
        return solve(jaxde.host(bowls), args=(scale,), **options).hypervolume(CORNER)

    assert jax.jit(lambda scale: call(scale, objectives=2))(1.0) > 0.96 * VOLUME
    with pytest.raises(ValueError, match="objectives="):
        jax.jit(call)(1.0)


@pytest.mark.parametrize("wrap", cases([jaxde.host, jax.jit], [jax.jit]))
def test_a_checkpoint_goes_on_and_knows_every_objective(wrap, tmp_path):
    seen, path = [], tmp_path / "front"
    stopped = solve(wrap(three), checkpoint=path, callback=lambda f: seen.append(f) or f.nfev > 99)
    assert stopped.status == jaxde.Status.CALLBACK and stopped.nfev < 1000
    assert_sound(seen[-1], (lambda x: dict(sorted(three(x).items()))) if wrap is jax.jit else three)
    with pytest.raises(ValueError, match="another job"):
        solve(wrap(lambda x: three(x) | {"m": 1e-9 * x[1]}), checkpoint=path)
    assert_same(solve(wrap(three), checkpoint=path), solve(wrap(three)))
    assert solve(wrap(three), checkpoint=path, max_evals=1200).nfev == 1200


@slow
def test_a_front_is_a_warm_start_and_progress_shows(capsys):
    first = solve()
    again = solve(x0=first.x, max_evals=40, progress=True)
    assert again.hypervolume(CORNER) > 0.995 * first.hypervolume(CORNER)
    assert "gde3" in capsys.readouterr().err
    assert_same(pickle.loads(pickle.dumps(first)), first)


@slow
def test_a_solver_asks_and_tells():
    solver = jaxde.Solver("gde3", BOX, objectives=["a", "b"], width=20, max_evals=1000)
    state = solver.init(0)
    assert not solver.result(state).success
    while not solver.done(state):
        x, state = solver.ask(state)
        a, b = bowls(np.asarray(x))
        forms = {"b": b, "a": a}, np.column_stack([a, b]), [*zip(a, b, strict=True)]
        state = solver.tell(state, forms[int(state.nit) % 3])
    assert_good(front := solver.result(state))
    np.testing.assert_allclose(front.fun["b"], solve().fun[:, 1], atol=1e-9)
    with pytest.raises(ValueError, match="a row for each of its 20 points"):
        solver.tell(state, np.stack([a, b]))


@slow
def test_a_solver_steps_in_a_scan_and_follows_a_change():
    solver = pickle.loads(pickle.dumps(jaxde.Solver("gde3", BOX, objectives=2, width=20)))

    def run(state, fun):
        return jax.lax.scan(lambda s, _: (solver.step(s, fun), None), state, length=60)[0]

    state = run(solver.init(0), lambda x: bowls(x + 0.5))
    assert_good(solver.result(run(solver.refresh(state), bowls)))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: solve(lambda x: x @ x), "at least two objectives.*jaxde.minimize"),
        (lambda: solve(jaxde.host(lambda x: float(x[0]))), "at least two objectives"),
        (lambda: solve(jaxde.host(lambda x: np.nan)), "objectives="),
        (lambda: solve(lambda x: jnp.ones(11)), "up to 10"),
        (lambda: solve(lambda x: jnp.eye(2)), "a vector"),
        (lambda: solve(lambda x: (x, x[0])), "has_aux"),
        (lambda: solve(lambda x: {"a": x[0], "b": "cheap"}), "real numbers"),
        (lambda: solve(objectives=3), "3 objectives, but 2"),
        (lambda: solve(three, objectives=["z", "a", "b"]), "objectives are"),
        (lambda: solve(jaxde.host(lambda x: x.T, vectorized=True)), "a row for each"),
        (lambda: solve(target=0), "target has no meaning"),
        (lambda: solve(tol=0.1), "tol has no meaning"),
        (lambda: solve(polish=True), "polish has no meaning"),
        (lambda: solve(noisy=True), "noisy has no meaning"),
        (lambda: solve(algorithm="jde"), "jde minimises one objective"),
        (lambda: solve(size=3), "size must be"),
        (lambda: solve(width=30), "give one"),
        (lambda: solve(sizes=30), "unexpected keyword argument 'sizes'"),
        (lambda: solve(jaxde.host(bowls, workers=2, asynchronous=True)), "asynchronous"),
        (lambda: jaxde.Solver("gde3", BOX), "objectives=2"),
        (lambda: jaxde.Solver("gde3", BOX, objectives=2, tol=0.1), "no meaning"),
        (lambda: jaxde.minimize(lambda x: x[0], BOX, algorithm="gde3"), "jaxde.pareto"),
        (lambda: jaxde.minimize(lambda x: x, BOX), "jaxde.pareto"),
        (lambda: jaxde.minimize(three, BOX), "jaxde.pareto"),
        (lambda: jaxde.minimize(jaxde.batched(lambda x: x), BOX), "jaxde.pareto"),
        (lambda: jaxde.minimize(jaxde.host(bowls), BOX, algorithm="de"), "jaxde.pareto"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.slow
def test_a_huge_penalty_does_not_hide_a_negative_objective():
    def fun(x):
        a, b = bowls(x)
        return jnp.where(x[1] > 1.2, 1e30, a - 5), b

    front = solve(fun)
    assert_sound(front, fun)
    assert front.hypervolume([-3, 2]) > 0.96 * VOLUME


def test_pandas_names_the_objectives_in_any_order():
    import pandas as pd

    def fun(x):
        return pd.Series(bowls(x), ["near", "far"])[:: 1 if x[0] < 0.3 else -1]

    front = solve(jaxde.host(fun), objectives=["near", "far"])
    assert_good(front)


def test_objectives_may_have_the_names_of_other_columns():
    names = ["violation", "error", "seconds", "run", "x", "structure"]
    fun = jaxde.host(lambda p: {a: sphere(np.array([*p.values()]), i) for i, a in enumerate(names)})
    front = jaxde.pareto(
        fun, {"x": jaxde.Real(0, 5), "run": (0, 1)}, size=8, max_evals=16, log=True, runs=2
    )
    for table in front.log, front.to_frame():
        point = np.column_stack([table["x.x"], table["x.run"]])
        for i, name in enumerate(names):
            np.testing.assert_allclose(table[name], ((point - i) ** 2).sum(axis=1))
        assert set(table["search.run"]) == {0, 1}


def test_labels_decide_which_objective_is_which():
    values = collections.namedtuple("values", "cost mass")
    fun = jaxde.host(lambda x: values(x[0], 100 * (1 - x[0])))
    front = jaxde.pareto(fun, [(0, 1)], size=8, max_evals=16, objectives=["mass", "cost"])
    np.testing.assert_array_equal(front.fun["cost"], front.x[:, 0])
    table = front.to_frame()
    assert front.igd_plus(table) == front.igd_plus(table[["cost", "mass"]]) == 0
    for corner in table[["cost", "mass"]].max(), values(table.cost.max(), table.mass.max()):
        assert front.hypervolume(corner) == front.hypervolume(front.values.max(axis=0))
    with pytest.raises(ValueError, match="objectives are"):
        front.igd_plus(table.rename(columns={"cost": "price"}))


def test_a_front_is_checked_whole_once_its_code_has_changed(tmp_path):
    calls = []

    def run(place):
        def wells(x):
            calls.append(x)
            return sphere(x, 0) + (abs(x[0] - place) < 1e-9), sphere(x, 2)

        calls.clear()
        return jaxde.pareto(
            jaxde.host(wells), [(-5, 5)], size=8, max_evals=80, checkpoint=tmp_path / "a"
        )

    front = run(9.0)
    assert run(9.0).nfev == 80 and len(calls) == 2
    with pytest.raises(ValueError, match="differs at 1 of the result's 8 points"):
        run(front.x[4, 0])
    np.testing.assert_array_equal(run(8.0).values, front.values)

"""Each platform gets its own layout, and every layout computes the same."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.backend import layout
from jaxde.backend.jaxprs import equations, extent
from jaxde.backend.layout import Layout
from jaxde.core.fitness import Fitness, Population
from jaxde.numerics.rows import blend, led_by, put_rows
from jaxde.numerics.sorting import ranked
from jaxde.numerics.sums import any_outside, scaled
from jaxde.operators.adaptation import lehmer_mean
from jaxde.operators.fronts import _merged
from tests.helpers import BOX, cases, python, solve, sphere

LAYOUTS = Layout.PORTABLE, Layout.LOCK_STEP, Layout.TUNED_CPU, Layout.TUNED_KERNELS


def lowered(fun, platform, *args):
    return jax.jit(fun).trace(*args).lower(lowering_platforms=(platform,)).as_text()


def branches(fun, platform, *args):
    """How many branches are decided while it runs. The compiler resolves the others."""
    module = jax.jit(fun).trace(*args).lower(lowering_platforms=(platform,)).compiler_ir()
    found = []

    def visit(operation):
        if operation.name in ("stablehlo.case", "stablehlo.if") and len(operation.regions) > 1:
            source = getattr(operation.operands[0].owner, "name", "")
            found.extend([operation] * (source != "stablehlo.constant"))
        for region in operation.regions:
            for block in region.blocks:
                for inner in block.operations:
                    visit(inner.operation)

    visit(module.operation)
    return len(found)


def test_a_users_jit_has_a_trace_for_each_layout():
    order = jax.jit(lambda values: jaxde.Fitness(values).order())

    class Sorting(jaxde.algorithms.DE):
        def tell(self, state, trials, notes, ctx):
            told = super().tell(state, trials, notes, ctx)
            return told[order(told.fitness.value)]

    def search(seed=0, **options):
        return solve(sphere, algorithm=Sorting(population=30), seed=seed, **options).fun

    assert search() < 1e-8
    for options in {"batching": "vmap"}, {}:
        text = lowered(lambda seed, options=options: search(seed, **options), "tpu", 0)
        assert not re.search("bitcast_convert.*f64", text)


@pytest.mark.parametrize("name", cases(["de", "auto", "jso"], slow=["auto", "jso"]))
def test_a_solvers_step_has_no_branch_on_an_accelerator(name):
    solver = jaxde.Solver(name, BOX)

    def step(state):
        return solver.step(state, lambda x: jnp.sum(jnp.sinh(x)))

    state = jax.eval_shape(solver.init)
    assert branches(step, "cuda", state) == 0 < branches(step, "cpu", state)
    assert name == "auto" or lowered(step, "cuda", state).count("chlo.sinh") == 1


def test_nor_has_a_search():
    def search(seed):
        return solve(sphere, seed=seed).fun

    assert branches(search, "cuda", 0) == 0 < branches(search, "cpu", 0)


@pytest.mark.parametrize("name", cases(["jde", "auto", "l-srtde"], slow=["auto", "l-srtde"]))
def test_a_solver_takes_the_same_steps_on_an_accelerator(name, monkeypatch):
    def run():
        solver = jaxde.Solver(name, BOX * 3, max_evals=25_000, constraints=lambda x: x[0])
        state = solver.init(3)
        for _ in range(12):
            state = solver.step(state, sphere)
        return solver.ask(state)[0][solver.mask(state)], state.nfev

    here = run()
    monkeypatch.setattr(layout, "known_platform", lambda: "gpu")
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), run(), here)


def test_a_platforms_name_means_one_device():
    code = """if True:
        import jax
        jax.config.update("jax_num_cpu_devices", 3)
        from jaxde.backend.devices import local_devices
        with jax.default_device("cpu"):
            assert local_devices() == (jax.numpy.ones(1).device,)
        assert len(local_devices()) == 3
    """
    done = python("-c", code)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("chosen", LAYOUTS)
def test_blend_is_where(chosen):
    random = np.random.default_rng(0)
    new, old = random.choice([np.nan, -np.inf, -0.0, 1e-300, 3.7], (2, 9, 7))
    mask = random.random((9, 7)) < 0.5
    with layout.using(chosen):
        found = jax.jit(blend)(mask, new, old)
    assert np.asarray(found).tobytes() == np.where(mask, new, old).tobytes()


@pytest.mark.parametrize("chosen", LAYOUTS)
@pytest.mark.parametrize("n", [20, 100_000])
def test_put_rows_is_a_loop_of_writes(chosen, n):
    random = np.random.default_rng(n)
    expected, (places, new) = np.zeros(n), random.integers(n, size=(2, n), dtype=np.int32)
    chosen_rows = random.random(n) < 0.7
    for place, value in zip(places[chosen_rows], new[chosen_rows], strict=True):
        expected[place] = value
    with layout.using(chosen):
        given = np.zeros(n), places, new.astype(float), chosen_rows
        np.testing.assert_array_equal(jax.jit(put_rows)(*given), expected)
        work = equations(jax.make_jaxpr(put_rows)(*given).jaxpr)
    assert max(extent(equation) for equation, _ in work) <= max(n, 400)


@pytest.mark.parametrize("chosen", LAYOUTS)
def test_a_merge_is_a_stable_sort_of_both(chosen):
    random, merge, x = np.random.default_rng(0), jax.jit(_merged), np.arange(312.0).reshape(26, 12)
    for case in range(40):
        violations = random.choice([0.0, 0.0, 2.0], (2, 13))
        values = random.choice([-np.inf, -1, -0.0, 0.0, 3, np.inf, np.nan], (2, 13))
        orders = np.lexsort((values, violations))
        if case % 4:  # the first is usually in order
            violations[0], values[0] = violations[0, orders[0]], values[0, orders[0]]
        counted = random.random(13) < case / 39
        rows = np.flatnonzero(np.concatenate([[True] * 13, counted]))
        expected = rows[np.lexsort((values.ravel()[rows], violations.ravel()[rows]))][:13]
        top, others = map(Fitness, values, violations)
        both = Population(x[:13], top), Population(x[13:], others)
        with layout.using(chosen):
            found = merge(*both, np.int32(orders[1]), counted)
        np.testing.assert_array_equal(found.x, x[expected])
        np.testing.assert_array_equal(found.fitness.value, values.ravel()[expected])


@pytest.mark.parametrize("chosen", LAYOUTS[:3])
@pytest.mark.parametrize("n", [5, 13])
def test_the_least_and_the_middle_are_those_of_a_sort(chosen, n):
    @jax.jit
    def both(fitness):
        return fitness[fitness.argbest()], ranked(fitness, n // 2, fitness.order(), fitness.ranks())

    random = np.random.default_rng(0)
    for case in range(30):
        values = random.choice([np.nan, np.inf, 3, -1, -np.inf][: 1 + case], n)
        violations = random.choice([-1.0, 0.0, 2.0, np.inf], n)
        places = np.lexsort((values, np.maximum(violations, 0)))[[0, n // 2]]
        with layout.using(chosen):
            found = [(a.value, a.violation) for a in both(Fitness(values, violations))]
        np.testing.assert_array_equal(found, np.c_[values, violations][places])


def test_gains_of_any_size_weigh_alike():
    random = np.random.default_rng(0)
    weigh = jax.jit(lambda values, gains: lehmer_mean(values, scaled(gains), 7))
    for lowest, highest in (-37.5, -37), (-1, 0), (38, 38.5), (-37.5, 38.5):
        values = random.random(50)
        gains = 10 ** random.uniform(lowest, highest, 50) * (random.random(50) < 0.5)
        assert weigh(np.float32(values), np.zeros(50, np.float32)) == 7
        expected = gains @ values**2 / (gains @ values)
        assert weigh(np.float32(values), np.float32(gains)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("chosen", [Layout.LOCK_STEP, Layout.TUNED_KERNELS])
@pytest.mark.parametrize(
    ("count", "extra", "led", "plain"),
    [
        (2, 2, [7, 8, 0, 1, 2], [0, 1, 2, 2, 2]),
        (2, 0, [7, 8, 2], [0, 1, 2]),
        (4, 0, [7, 8, 9, 10], [0, 1, 2, 2]),
    ],
)
def test_rows_lead_a_batch_or_its_last_repeats(chosen, count, extra, led, plain):
    first, rest = 7.0 + np.arange(count)[:, None], np.arange(3.0)[:, None]
    join = jax.jit(led_by, static_argnums=2)
    with layout.using(chosen):
        found = [join(first, rest, extra, condition)[:, 0].tolist() for condition in (True, False)]
    assert found == [led, plain]


@pytest.mark.parametrize("chosen", LAYOUTS)
def test_winners_replace_their_parents(chosen):
    random, x = np.random.default_rng(0), np.arange(156.0).reshape(13, 12)
    x[3, :3] = np.nan, -0.0, np.inf
    accept = jax.jit(Population.accept)
    for case in range(20):
        stays = random.random(13) < case / 19
        with layout.using(chosen):
            accepted = accept(*(Population(a, Fitness(a[:, 0])) for a in (x[::-1], x)), stays).x
        assert np.asarray(accepted).tobytes() == np.where(stays[:, None], x, x[::-1]).tobytes()


@pytest.mark.parametrize("chosen", LAYOUTS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_best_is_the_first_of_a_stable_sort(chosen, dtype):
    random, best = np.random.default_rng(0), jax.jit(Fitness.argbest)
    kinds = np.array([-np.nan, np.nan, np.inf, 3, 0.0, -0.0, -1, -2, -np.inf], dtype)
    for case in range(45):
        values = random.choice(kinds[: 1 + case % 9], 21)
        with layout.using(chosen):
            assert best(Fitness(values)) == np.argsort(values, kind="stable")[0]


@pytest.mark.parametrize("chosen", LAYOUTS)
def test_every_stray_coordinate_is_noticed(chosen):
    lower, upper, strays = np.array([0.0, 5, -3]), np.array([1.0, 5, -2]), jax.jit(any_outside)
    with layout.using(chosen):
        assert not strays(inside := np.tile([0.0, 5, -2], (29, 1)), lower, upper)
        for place in np.ndindex(inside.shape):
            x = inside.copy()
            x[place] += [-1e-9, np.nan, 1e-9][place[1]]
            assert strays(x, lower, upper)

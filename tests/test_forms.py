"""Whatever form the input and the output take, x lies in the bounds as written and fun is f(x)."""

from decimal import Decimal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxde
from jaxde import Bounds, host
from jaxde.compat import differential_evolution
from tests.helpers import BOX, DE, solve, sphere

pytestmark = pytest.mark.filterwarnings("error")


def pairs(low, high):
    return list(zip(low, high, strict=True))


FORMS = {
    "pairs": pairs,
    "zip": zip,
    "generator": lambda low, high: (list(pair) for pair in pairs(low, high)),
    "dict values": lambda low, high: dict(enumerate(pairs(low, high))).values(),
    "array": lambda low, high: np.array([low, high]).T,
    "decimal": lambda low, high: pairs(*([Decimal(repr(a)) for a in s] for s in (low, high))),
    "fraction": lambda low, high: pairs(map(Fraction, low), map(Fraction, high)),
    "table": lambda low, high: np.array([["a", "b"], low, high], object).T[:, 1:],
    "ours": Bounds,
    "scipy": scipy.optimize.Bounds,
}


def slope(x, signs):
    return (signs * x).sum()


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_random_boxes_in_every_form(form, x64):
    rng = np.random.default_rng(list(form.encode()))
    clip = jaxde.algorithms.get("de", population=30, repair="clip")
    for _ in range(8):
        low = rng.normal(size=2) * 10.0 ** rng.integers(-5, 6)
        high, signs = low + np.abs(low) * rng.uniform(1e-3, 9, 2), rng.choice([-1.0, 1.0], 2)
        with jax.enable_x64(x64):
            bounds = FORMS[form](low.tolist(), high.tolist())
            result = solve(slope, bounds, algorithm=clip, args=signs, x0=low.tolist())
        x = np.asarray(result.x, float)
        assert (low <= x).all() and (x <= high).all()
        assert x == pytest.approx(np.where(signs > 0, low, high), rel=1e-6)
        assert float(result.fun) == pytest.approx(slope(x, signs), abs=1e-6 * np.abs(x).sum())


@jax.enable_x64(False)
def test_limits_that_float32_cannot_hold():
    def lowest(bounds, sign=1.0, **options):
        return np.asarray(solve(slope, bounds, args=np.array([sign, 0]), **options).x, float)

    assert lowest([(9_000_001, 9_000_101), (0, 1)], integers=[True, False])[0] == 9_000_001
    assert lowest([(9_000_001, 9_000_101), (0, 1)], -1.0, integers=[True, False])[0] == 9_000_101
    assert lowest([(1e-44, 1e-36), (0.1, 0.1)]).tolist() >= [1e-44]
    assert lowest([(0, 1), (0.1, 0.1)])[1] == np.float32(0.1)
    mixed = jax.jit(lambda top: solve(slope, [(0.7, top), (0, 0.1)], args=np.array([1.0, -1])).x)
    x = np.asarray(mixed(1.0), float)
    assert x[0] >= 0.7 and x[1] <= 0.1 and x == pytest.approx([0.7, 0.1])
    with pytest.raises(ValueError, match="no float32 number.*x64"):
        lowest([(1.7e9 + 10, 1.7e9 + 60), (0, 1)])
    with pytest.raises(ValueError, match="x64"):
        lowest([(0, 2**31 - 1), (0, 1)], integers=True)
    with pytest.raises(ValueError, match="cannot hold these integers.*x64"):
        lowest([(0, 10**8), (0, 1)], integers=[True, False])
    with pytest.raises(ValueError, match="would skip some of its integers"):
        lowest({"n": jaxde.Integer(1, 10**8, log=True)})


@pytest.mark.parametrize(
    "x0", [jnp.ones(2, jnp.bfloat16), (Decimal(1), 1), np.array([1, 1.0], object), range(1, 3)]
)
def test_forms_of_a_starting_point(x0):
    assert solve(sphere, x0=x0, max_evals=1).x.tolist() == [float(a) for a in x0]


def test_scalar_limits():
    def shape(bounds, x0):
        return jax.tree.map(
            np.shape,
            jaxde.Solver(DE, bounds, x0=x0)._domain.structure.unflatten(
                np.zeros(jaxde.Solver(DE, bounds, x0=x0)._job.space.dim)
            ),
        )

    with pytest.raises(ValueError, match="4 variables or 4 starting points"):
        shape(Bounds(-3.0, 3.0), np.zeros(4))
    assert shape(Bounds(-3.0, 3.0), 1.0) == ()
    assert shape(scipy.optimize.Bounds(-3, 3), np.zeros(4)) == (4,)
    assert shape(Bounds(-3.0, 3.0), np.zeros((2, 3))) == (2, 3)
    assert shape(Bounds(-3.0, 3.0), {"a": np.zeros(2), "b": 0}) == {"a": (2,), "b": ()}


BUFFER = np.zeros(1)


def reused(x):
    BUFFER[0] = sphere(x)
    return BUFFER


RETURNS = {
    "one array, reused": reused,
    "a view of it": lambda x: reused(x).reshape(()),
    "a list of it": lambda x: [reused(x)],
    "decimal": lambda x: Decimal(sphere(x)),
    "masked": lambda x: np.ma.masked if x[0] < 0 else sphere(x),
    "masked array": lambda x: np.ma.array([-5.0 if x[0] < 0 else sphere(x)], mask=x[0] < 0),
    "jax": lambda x: jnp.asarray(sphere(x)),
}


@pytest.mark.parametrize("form", RETURNS)
def test_forms_of_a_value(form):
    fun = RETURNS[form]
    for result in (
        solve(host(fun), max_evals=900),
        differential_evolution(fun, BOX, maxiter=29, polish=False, rng=0),
        differential_evolution(
            fun, BOX, maxiter=29, polish=False, rng=0, workers=map, updating="deferred"
        ),
    ):
        assert result.fun == sphere(np.asarray(result.x)) < 0.01


def test_masked_rows_are_nan():
    def fun(x):
        return np.ma.log(x[:, 0]) ** 2 + (x[:, 1] - 1) ** 2 + 1

    assert solve(host(fun, vectorized=True)).fun == pytest.approx(1)
    assert differential_evolution(
        lambda x: fun(x.T), BOX, vectorized=True, updating="deferred"
    ).fun == pytest.approx(1)
    solver = jaxde.Solver(DE, BOX)
    x, state = solver.ask(solver.init())
    assert solver.result(solver.tell(state, fun(np.asarray(x)))).fun >= 1


@pytest.mark.parametrize("wrap", [lambda f: f, host])
@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: (sphere(x), {"x": x}), r"a tuple of \(.*, a dict\)"),
        (lambda x: None, "returned None"),
        (lambda x: {"loss": sphere(x)}, "returned a dict"),
        (lambda x: (sphere(x), 2 * x), "a tuple of .* the value alone"),
        (lambda x: "1.5", "'1.5'"),
        (lambda x: 1j * sphere(x), "real numbers"),
    ],
)
def test_what_is_no_value_is_named(wrap, fun, words):
    with pytest.raises((TypeError, ValueError), match=words) as raised:
        solve(wrap(fun))
    assert "host" not in str([raised.value, getattr(raised.value, "__notes__", "")])


@pytest.mark.parametrize(
    "run",
    [
        lambda f: solve(host(f), runs=2),
        lambda f: solve(sphere, constraints=host(f)),
        lambda f: differential_evolution(f, BOX),
        lambda f: differential_evolution(lambda x: f(x), BOX, workers=map, updating="deferred"),
    ],
)
def test_stop_iteration_is_an_exception_like_any_other(run):
    calls = iter(range(99))
    with pytest.raises(StopIteration):
        run(lambda x: next(calls) + sphere(x))


def test_traced_bounds_that_hold_no_point_give_no_success():
    def search(low, high):
        return solve(sphere, [(low, high), (0, 1)], integers=[True, False], max_evals=60)

    found = jax.vmap(search)(*jnp.array([(0, 2), (3, 1), (0.2, 0.8), (0, np.nan), (0, np.inf)]).T)
    assert found.success.tolist() == [True] + [False] * 4 and np.isnan(found.x[1:]).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda huge: {"x0": huge},
        lambda huge: {"bounds": Bounds(huge, 1)},
        lambda huge: {"bounds": np.broadcast_to([0, 1], (len(huge), 2))},
        lambda huge: {"bounds": {"w": jaxde.Real(0, 1, shape=len(huge))}},
    ],
)
def test_too_many_variables_are_refused_before_any_is_read(make):
    with pytest.raises(ValueError, match="up to 30,000,000 variables"):
        jaxde.minimize(sphere, **make(np.broadcast_to(0.0, 10**12)))

"""Our ``differential_evolution``, under SciPy's own tests and some of ours."""

import inspect

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize.tests import test__differential_evolution as theirs

from jaxde.compat import differential_evolution
from tests.helpers import BOX, sphere

SUITE = theirs.TestDifferentialEvolutionSolver
PUBLIC = [
    name
    for name, test in vars(SUITE).items()
    if name.startswith("test")
    and " differential_evolution" in inspect.getsource(test).split("\n", 1)[1].replace("(", " ")
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_scipys_own(name, monkeypatch):
    monkeypatch.setattr(theirs, "differential_evolution", differential_evolution)
    np.random.seed(0)  # for those that pass no rng
    suite = SUITE()
    suite.setup_method()
    try:
        getattr(suite, name)()
    finally:
        suite.teardown_method()


def test_scipys_own_were_found():
    assert len(PUBLIC) >= 25


def test_the_signature_is_scipys():
    def listed(function):
        return {
            p.name: (p.kind, p.default)
            for p in inspect.signature(function).parameters.values()
            if p.name != "seed"
        }

    assert list(listed(differential_evolution).items()) == list(
        listed(scipy.optimize.differential_evolution).items()
    )


def test_float64_whatever_jaxs_default():
    calls = []
    with jax.enable_x64(False):
        result = differential_evolution(
            lambda x, c: calls.append(x) or sphere(x, c), BOX, np.array([0.1, 0.7]), rng=0
        )
        assert not jax.config.jax_enable_x64
    assert result.x.dtype == np.float64 and result.x == pytest.approx([0.1, 0.7], abs=1e-12)
    assert result.nfev == len(calls)


@pytest.mark.slow
def test_workers_change_nothing_and_nan_ranks_last():
    def solve(**options):
        return differential_evolution(
            lambda x: np.nan if x[0] < 0 else ((x - 1) ** 2).sum(),
            BOX,
            updating="deferred",
            seed=1,
            maxiter=30,
            **options,
        )

    assert (
        solve().x.tolist()
        == solve(workers=2).x.tolist()
        == solve(workers=map).x.tolist()
        == pytest.approx([1, 1], abs=1e-4)
    )


@pytest.mark.parametrize(
    "bad",
    [
        {"strategy": "best9"},
        {"mutation": 2.5},
        {"init": "grid"},
        {"updating": "later"},
        {"recombination": 2},
    ],
)
def test_no_argument_is_ignored(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        differential_evolution(sphere, BOX, **bad)


def test_the_objective_runs_under_the_users_settings():
    def fun(x):
        return float(np.sum((x - np.asarray(jax.random.normal(jax.random.key(0), (2,)))) ** 2))

    with jax.enable_x64(False):
        centre = jax.random.normal(jax.random.key(0), (2,))
        assert differential_evolution(fun, BOX, maxiter=3).x == pytest.approx(
            centre.tolist(), abs=1e-5
        )


def test_an_array_is_unpacked_as_scipy_does_it():
    found = differential_evolution(lambda x, a, b=0.0: sphere(x, a) + b, BOX, np.array([1.0, 2]))
    assert [*found.x, found.fun] == pytest.approx([1, 1, 2])


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_a_set_of_constraints_and_no_popsize():
    rules = {scipy.optimize.NonlinearConstraint(lambda x: x[0], -np.inf, 0)}
    assert differential_evolution(sphere, BOX, constraints=rules, rng=0).x == pytest.approx(
        [0, 1], abs=0.02
    )
    assert len(differential_evolution(sphere, BOX, popsize=0, maxiter=1).population) == 5


def test_without_a_cpu_backend(monkeypatch):
    def devices(backend=None, real=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return real()

    monkeypatch.setattr(jax, "local_devices", devices)
    assert differential_evolution(sphere, BOX).success

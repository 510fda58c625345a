"""Whole runs against peers, and against results that others have published."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from bench import peers
from bench.timing import rosenbrock
from jaxde.algorithms import get
from tests.plain import comparators
from tests.plain.parts import Finished, Run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def published(shared):
    with open(shared / "papers" / "independent_results.csv") as file:
        return {(r["source"], r["algorithm"], r["function"]): r for r in csv.DictReader(file)}


def test_de_ends_where_pygmos_does():
    pygmo = pytest.importorskip("pygmo")

    def theirs(seed):
        method = pygmo.de(300, F=0.5, CR=0.9, variant=7, ftol=0, xtol=0, seed=seed)
        population = pygmo.population(pygmo.rosenbrock(30), 100, seed=seed + 1000)
        return pygmo.algorithm(method).evolve(population).champion_f[0]

    ours = jaxde.minimize(rosenbrock, peers.BOX, algorithm="de", runs=100, max_generations=300)
    assert stats.ranksums(ours.fun, [theirs(seed) for seed in range(100)]).pvalue > 0.01


def means(shared, algorithm):
    with open(shared / "papers" / "independent_results.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["algorithm"] == algorithm]
    return {(row["function"], int(row["max_evals"])): float(row["mean"]) for row in rows}


def _yao(x, which):
    return jnp.where(which, jaxde.problems.get("ackley").fun(x), jaxde.problems.get("step").fun(x))


@pytest.mark.parametrize(
    ("label", "algorithm"),
    [
        ("jade", get("jade")),
        ("jade-noarchive", get("jade", archive=False)),
        ("jde", get("jde")),
    ],
)
def test_the_jade_papers_table(shared, label, algorithm):
    for function, reach, evals in ("classic-f6", 100, 10_000), ("classic-f10", 32, 50_000):
        found = jaxde.minimize(
            _yao,
            [(-reach, reach)] * 30,
            args=reach == 32,
            algorithm=algorithm,
            runs=20,
            max_evals=evals,
        )
        ratio = found.fun.mean() / means(shared, label)[function, evals]
        assert 1 / 3 < ratio < 3


@pytest.mark.parametrize(("function", "evals"), [("step", 10_000), ("ackley", 50_000)])
def test_sade_ends_where_the_plain_version_does(shared, function, evals):
    """The JADE paper reports a slower SaDE than ours, for no known reason: it is a ceiling."""
    problem, label = jaxde.problems.get(function), {"step": "classic-f6", "ackley": "classic-f10"}
    batch = jax.jit(jax.vmap(problem.fun))

    def plain(seed):
        run = Run(lambda x: np.array(batch(x)), *np.array(problem.bounds).T, 100, evals, seed)
        with pytest.raises(Finished):
            comparators.sade(run)
        return run.best[0]

    ours = jaxde.minimize(problem, algorithm=get("sade", population=100), runs=20, max_evals=evals)
    assert 1 / 2 < np.median(ours.fun) / np.median([plain(seed) for seed in range(5)]) < 2
    assert ours.fun.mean() < means(shared, "sade")[label[function], evals]


@pytest.mark.parametrize("function", ["cec2005-f10", "cec2005-f13"])
def test_shade_on_cec2005(published, function):
    row = published["tanabe2013", "shade", function]
    found = jaxde.minimize(jaxde.problems.get(function), algorithm="shade", runs=6).fun
    assert abs(found.mean() - float(row["mean"])) < 1.5 * float(row["std"])


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("l-shade", "LSHADE"),
        ("jso", "jSO"),
        ("lshade-cnepsin", "LSHADE_cnEpSin"),
        ("l-srtde", "LSRTDE"),
        ("rdex", "RDEX"),
        ("arrde", "ARRDE"),
    ],
)
def test_the_competition_winners_converge_as_minionpys_do(name, theirs):
    """Digits gained on a sphere depend on the whole adaptation, and vary little between runs."""
    box, evals = [(-100, 100)] * 10, 12_000
    ours = jaxde.minimize(
        lambda x: jnp.sum((x - 20) ** 2), box, algorithm=name, runs=10, max_evals=evals
    ).fun
    reference = [
        peers.minion(
            theirs, lambda x: ((np.array(x) - 20) ** 2).sum(axis=1).tolist(), box, evals, s
        )
        for s in range(10)
    ]
    digits = [4 - np.log10(np.median(values) + 1e-30) for values in (ours, reference)]
    assert digits[0] == pytest.approx(digits[1], rel=0.25)


@pytest.mark.parametrize("name", ["l-srtde", "rdex"])
def test_parts_of_a_generation_carry_them_through_rosenbrocks_valley(name):
    found = jaxde.minimize(rosenbrock, peers.BOX, algorithm=name, runs=21, max_evals=300_000)
    assert np.median(found.fun) < 1e-6

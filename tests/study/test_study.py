import csv
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.core import files
from jaxde.problems import Problem
from jaxde.study import compare, reproduce, reproduction, schedule, statistics, verdicts
from jaxde.study.papers import reported
from tests.helpers import BOX, DE, ROOT, sphere

NASTY = "=1+2|<b>$x_{$\\&"
ALGORITHMS = {"de": "de", "wild": jaxde.algorithms.get("de", F=1.9), NASTY: "jde"}
OWN = Problem("own", lambda x: sphere(x) + 3, BOX, optimum=3, accuracy=1e-3)


def run(out, **options):
    return compare(
        ALGORITHMS,
        ["rastrigin", OWN],
        **{"dim": 2, "runs": 8, "max_evals": 2000, "out": out, **options},
    )


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, run(folder)


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def exact(a, b, side="two-sided"):
    """SciPy's test, over every permutation."""
    ranks = np.split(stats.rankdata(np.concatenate([a, b])), [len(a)])
    total = lambda a, b, axis: a.sum(axis)  # noqa: E731
    return stats.permutation_test(ranks, total, n_resamples=np.inf, alternative=side).pvalue


def test_the_figures_are_those_of_minimize_and_scipy(finished):
    study = finished[1]
    errors = np.array(jaxde.minimize(OWN, algorithm="de", runs=8, max_evals=2000).fun)
    np.testing.assert_array_equal(study.errors("de", "own"), errors)
    cell = next(c for c in study.summary if (c["problem"], c["algorithm"]) == ("own", "de"))
    assert [cell[k] for k in ("best", "mean", "std")] == pytest.approx(
        [errors.min(), errors.mean(), errors.std(ddof=1)]
    )
    stopped = jaxde.minimize(OWN, algorithm="de", runs=8, max_evals=2000, target=1e-3)
    assert (cell["success_percent"], cell["mean_generations"]) == (
        100 * np.mean(errors <= 1e-3),
        stopped.nit.mean(),
    )
    assert cell["evaluations_per_success"] == stopped.nfev.sum() / np.sum(errors <= 1e-3)

    def floored(label, problem):
        return np.maximum(study.errors(label, problem), 1e-3 if problem == "own" else 1e-8)

    summary, tests, duels, ranks, _ = study._sections[0].tables
    assert summary.rows[3][-3:] == [1e-3, 100, round(stopped.nfev.mean())]
    for problem, best, other, p, *_ in tests.rows:
        assert p == pytest.approx(exact(floored(best, problem), floored(other, problem)))
    means = [[floored(a, p).mean() for p in ("rastrigin", "own")] for a in ALGORITHMS]
    assert f"p = {stats.friedmanchisquare(*means).pvalue:.3g}" in ranks.note
    assert [row[1] for row in ranks.rows] == stats.rankdata(means, axis=0).sum(axis=1).tolist()
    for a, row in zip(ALGORITHMS, duels.rows, strict=True):
        for b, record in zip(ALGORITHMS, row[1:], strict=True):
            pairs = [(floored(a, p), floored(b, p)) for p in ("rastrigin", "own")]
            wins, losses = (
                sum(exact(*pair, side) < 0.025 for pair in pairs) for side in ("less", "greater")
            )
            assert record == (None if a == b else f"{wins}/{2 - wins - losses}/{losses}")
    assert {record for row in duels.rows for record in row[1:]} > {None, "0/2/0"}


def test_ties_get_their_exact_p():
    assert statistics.rank_sum(np.zeros(3), np.ones(3), exact=True) == (pytest.approx(0.1), True)
    rng = np.random.default_rng(0)
    for a, b in (
        (rng.integers(3, size=n), rng.integers(1, 5, size=m)) for n, m in [(3, 7), (6, 6), (8, 4)]
    ):
        assert statistics.rank_sum(a, b, exact=True)[0] == pytest.approx(exact(a, b))
    few = np.arange(50) < 4  # with two values it is Fisher's test
    fisher = stats.fisher_exact([[4, 46], [0, 50]]).pvalue
    assert statistics.rank_sum(few, 0 * few, exact=True)[0] == pytest.approx(fisher)


def test_the_share_of_targets_and_the_vector_files(finished):
    folder, study = finished
    (path,) = (folder / "cells").glob("own_2_wild_*")
    reached = study.errors("wild", "own")[:, None] <= np.logspace(2, -3, 51)
    assert files.load(path, "cell")[1]["curves.targets"][-1] == pytest.approx(reached.mean())
    (picture,) = (folder / "figures").glob("*targets-reached.png")
    assert picture.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    assert "<b>" not in picture.with_suffix(".svg").read_text()


def test_a_wrong_optimum_gets_no_floor():
    deep = Problem("deep", lambda x: sphere(x) - 50, BOX)
    pair = {name: ALGORITHMS[name] for name in ("de", "wild")}
    summary, *_, ranks = compare(pair, deep, runs=8, max_evals=2000)._sections[0].tables
    assert "below the stated optimum of deep" in summary.note
    assert [row[1] for row in ranks.rows] == [1, 2]


@pytest.mark.slow
def test_gradients_are_named_and_can_be_turned_off(tmp_path):
    grid = {"algorithms": ["auto", "de"], "problems": OWN, "runs": 2, "max_evals": 300}
    assert "auto used gradients, each" in str(compare(**grid, out=tmp_path))
    assert "search" not in next(tmp_path.glob("figures/*of-auto.svg")).read_text()
    with pytest.raises(ValueError, match="different settings: gradient"):
        compare(**grid, gradient=False, out=tmp_path)
    plain = compare(**grid, gradient=False)
    found = jaxde.minimize(OWN, runs=2, max_evals=300, gradient=False)
    assert "No algorithm used gradients" in str(plain)
    np.testing.assert_array_equal(plain.errors("auto", "own"), found.fun)


def test_a_study_ends_although_its_executor_cancels_the_cells(finished):
    release, threads = threading.Event(), ThreadPoolExecutor(1)
    threads.submit(release.wait)  # so that the cells stay queued
    timer = threading.Timer(2, threads.shutdown, [False], {"cancel_futures": True})
    timer.start()
    try:
        with pytest.warns(UserWarning, match="6 cells run here"):
            assert run(None, executor=threads).runs == finished[1].runs
    finally:
        release.set()


def test_holm():
    assert statistics.holm([0.04, 0.01, 0.03, 0.9]).tolist() == pytest.approx(
        [0.09, 0.04, 0.09, 0.9]
    )


def test_users_text_stays_text(finished):
    folder = finished[0]
    with open(folder / "runs.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 48 and {row["algorithm"] for row in rows} == {"de", "wild", "'" + NASTY}
    page = (folder / "report.html").read_text()
    assert "<b>" not in page and "&lt;b&gt;" in page and page.count("data:image/png") == 4
    assert (
        r"=1+2\|&lt;b&gt;\$x\_{\$\\&amp;"
        in (folder / "tables" / "comparison_summary.md").read_text()
    )
    assert (
        r"\$x\_\{\$\textbackslash{}\&" in (folder / "tables" / "comparison_summary.tex").read_text()
    )


def test_a_study_goes_on_where_it_stopped(finished, copy, monkeypatch):
    ran, run_cell = [], schedule.run_cell
    monkeypatch.setattr(schedule, "run_cell", lambda *given: ran.append(given) or run_cell(*given))
    next((copy / "cells").iterdir()).unlink()
    assert run(copy).runs == finished[1].runs and len(ran) == 1
    header = files.load(next((copy / "cells").iterdir()), "cell")[0]
    assert (
        header["format_version"] == 1
        and header["settings"]["seed"] == 0
        and "jax" in header["versions"]
    )


def test_other_settings_and_damaged_cells_are_refused(copy):
    cell = next((copy / "cells").iterdir())
    cell.write_bytes(cell.read_bytes()[:500])
    before = snapshot(copy)
    with pytest.raises(ValueError, match="different settings: runs"):
        run(copy, runs=9)
    with pytest.raises(ValueError, match="different settings: objective"):
        compare(
            ALGORITHMS,
            ["rastrigin", Problem("own", sphere, BOX, 3, accuracy=1e-3)],
            dim=2,
            runs=8,
            max_evals=2000,
            out=copy,
        )
    with pytest.raises(ValueError, match=f"{cell.name} is damaged"):
        run(copy)
    assert snapshot(copy) == before


@pytest.mark.slow
def test_a_full_disk_costs_no_study(finished, copy, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    next((copy / "cells").iterdir()).unlink()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert run(copy).runs == finished[1].runs


def test_cells_spread_over_an_executor(finished):
    with ThreadPoolExecutor(2) as threads:
        assert run(None, executor=threads).runs == finished[1].runs


@pytest.mark.slow
def test_cells_survive_the_loss_of_a_worker(cluster, tmp_path):
    mark, parent = tmp_path / "died", os.getpid()

    def fragile(x):
        if os.getpid() != parent and not mark.exists():
            mark.touch()
            os._exit(1)
        return ((x - 1) ** 2).sum()

    grid = {
        "algorithms": ["de"],
        "problems": [Problem("fragile", jaxde.host(fragile), BOX)],
        "runs": 2,
        "max_evals": 300,
    }
    assert compare(**grid, executor=cluster).runs == compare(**grid).runs and mark.exists()


def test_the_protocols_cover_every_reported_cell(shared):
    shipped = ROOT / "jaxde" / "study" / "papers" / "reported.csv"
    assert shipped.read_text() == (shared / "papers" / "reported.csv").read_text()
    planned = {
        (p.paper, str(p.numbers[0]), cell.problem.name, p.stands_for.get(cell.label, cell.label))
        for paper in reported.SOURCES
        for p in reproduction.PAPERS[paper]
        for cell in p.plan(False, None, None, 0).cells
    }
    rows = {
        (r["paper"], r["table"], r["function"], r["algorithm"])
        for r in csv.DictReader(shipped.read_text().splitlines())
    }
    assert {row[3] for row in rows - planned} == {"rmde", "jdde", "sade-unspecified"}


@pytest.mark.parametrize(
    ("ours", "theirs", "z", "verdict"),
    [
        ((5, 3), (4, 4), 1, "same within chance"),
        ((1.1, 3), (0.1, 4), 1, "same within chance, yet over 10 times apart"),
        ((5, 3), (2, 4), 3, "same order of magnitude"),
        ((5e-200, 3e-200), (2e-200, 4e-200), 3, "same order of magnitude"),
        ((1e-9, 0), (1e-20, 0), None, "differs: ours is higher"),
        ((0, 0), (1, 1), -5, "differs: ours is lower"),
        ((1.5705e-32, 0), (1.57e-32, 0), None, "same to three digits"),
        ((3, 1), (2, None), None, "same order of magnitude"),
    ],
)
def test_verdicts_on_means(ours, theirs, z, verdict):
    found = verdicts.judged(verdicts.Sample(*ours, 25), verdicts.Sample(*theirs, 25))
    assert found == (z and pytest.approx(z), verdict)


def test_verdicts_on_rates_and_claims():
    assert verdicts.judged_rates(0, 30, 97, 30)[1] == "differs"
    assert verdicts.judged_rates(90, 30, 97, 30)[1] == "same within chance"
    low, high = np.arange(10), np.arange(10) + 20
    assert verdicts.claim([(1, 2)] * 2, [(low, high), (low, low)]) == [
        "2/0/0",
        "1/1/0",
        "reproduces",
    ]
    assert verdicts.claim([(1, 2)], [(high, low)])[2] == "is reversed"


def test_impossible_means():
    assert reported.impossible("cec2005-f14", 30, 44.7, 50) and reported.impossible(
        "cec2005-f1", 30, 7e-58, 50
    )
    assert not reported.impossible("cec2005-f14", 30, 15.4, 50) and not reported.impossible(
        "cec2005-f1", 30, 0, 50
    )


@pytest.mark.slow
def test_part_of_a_paper_lands_near_the_trial_figures(tmp_path):
    study = reproduce("NMSIDE", table=2, functions=["sphere"], quick=True, out=tmp_path)
    assert 1e-14 < study.errors("de", "sphere").mean() < 3e-13
    assert 1e-85 < study.errors("nmside", "sphere").mean() < 1e-62
    assert all(
        words in str(study) for words in ("not the full protocol", "reported only", "7.70e-14")
    )


@pytest.mark.slow
def test_the_origin_bias_check_exposes_addsde():
    protocol = reproduction.PAPERS["origin-bias"][0]
    assert list(protocol.algorithms) == jaxde.algorithms.names()
    plan = protocol.plan(True, None, 6, 0)
    plan = plan._replace(cells=[cell for cell in plan.cells if cell.label in ("de", "addsde")])
    rows = reproduction.conduct("", [plan], None, None, False)._sections[0].tables[0].rows
    assert [(row[0], row[-1]) for row in rows] == [("de", "no"), ("addsde", "biased")]


@pytest.mark.slow
def test_cells_of_an_earlier_version_of_a_method_are_named(tmp_path, monkeypatch):
    def report():
        return str(jaxde.study.compare("de", "sphere", dim=2, runs=2, max_evals=200, out=tmp_path))

    assert "earlier version" not in report()
    monkeypatch.setattr(jaxde.study.cells.Cell, "revision", 2)
    assert "de on sphere was run by an earlier version" in report()


@pytest.mark.parametrize("edited", ["algorithm", "constraint", "host", "operator"])
def test_edited_code_is_run_again(edited, tmp_path, monkeypatch):
    def run(version):
        own = {name: version * (name == edited) for name in ("algorithm", "constraint", "host")}
        shift, limit, centre = own.values()

        class Mine(type(DE)):
            def sample(self, ctx):
                return super().sample(ctx) / (1 + shift)

        def simulate(x):
            calls.append(x)
            return float(((x - centre) ** 2).sum())

        if edited == "operator":
            monkeypatch.setattr("jaxde.algorithms.de.unused", lambda: version, raising=False)
        rule = jaxde.host(lambda x: 2 * limit - x[0])
        problem = jaxde.problems.Problem("own", jaxde.host(simulate), [(-5, 5)], constraints=rule)
        before = len(calls)
        study = compare({"a": Mine(population=8)}, [problem], runs=1, max_evals=8, out=tmp_path)
        return study.errors("a", "own").item(), len(calls) > before

    monkeypatch.setattr("jaxde.study.report.write", lambda *args: None)
    calls = []
    (first, _), (again, has_run), (later, has_rerun) = run(0), run(0), run(1)
    assert (
        again == first and not has_run and has_rerun and (later != first) == (edited != "operator")
    )
    assert len([*(tmp_path / "outdated").iterdir()]) == 1

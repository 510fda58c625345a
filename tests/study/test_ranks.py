"""Tests against a control, and after Friedman's."""

import threading

import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.study import compare, schedule
from jaxde.study.ranks import Ranks


@pytest.mark.parametrize("seed", range(4))
def test_post_hoc_tests_are_those_of_scikit_posthocs(seed):
    posthocs = pytest.importorskip("scikit_posthocs")
    random, count = np.random.default_rng(seed), 3 + seed
    means = (random.normal(size=(12, count)) + 0.6 * np.arange(count)).round(seed)  # with ties
    ranks = Ranks.of(means, list("abcdef"[:count]))
    expected = posthocs.posthoc_nemenyi_friedman(means).to_numpy()[np.triu_indices(count, 1)]
    np.testing.assert_allclose([row[3] for row in ranks.nemenyi().rows], expected, atol=1e-9)
    for _, _, gap, p, _ in ranks.nemenyi().rows:
        assert (p < 0.05) == (abs(gap) > ranks.critical_difference)
    raw = np.delete(posthocs.posthoc_siegel_friedman(means).to_numpy()[1], 1)

    def holm(p):
        return min(1, max(q * np.sum(raw >= q) for q in raw if q <= p))

    found = np.array([row[3:5] for row in ranks.against("b").rows]).T
    np.testing.assert_allclose(found, [raw, [holm(p) for p in raw]])


def test_the_critical_difference_and_its_groups():
    """Demšar's table gives q = 2.569 for four algorithms."""
    ranks = Ranks.of(np.tile(np.arange(4.0), (14, 1)), list("abcd"))
    assert ranks.critical_difference == pytest.approx(2.569 * (20 / 84) ** 0.5, rel=1e-3)
    assert ranks.groups() == [(1, 2), (2, 3), (3, 4)]
    alike = Ranks.of(np.array([[1, 2, 3], [3, 2, 1], [1, 2, 3]]), list("abc"))
    assert len(alike.groups()) == 1 and "no pair differs" in alike.nemenyi().note


def test_each_rival_is_tested_against_the_control(tmp_path):
    mine = jaxde.algorithms.get("de", population=20, F=0.9)
    rivals = {"calm": mine.replace(F=0.5), "Mine": mine, "wild": mine.replace(F=2.0), "twin": mine}
    problems, options = ["sphere", "step"], {"dim": 4, "runs": 9, "max_evals": 600, "out": tmp_path}
    study = compare(rivals, problems, control="mine", **options)
    table = next(t for t in study._sections[0].tables if t.title == "Against the control")
    assert table.header == ["problem", "Mine", "calm", "wild", "twin"]
    for problem, own, *cells in table.rows[:-1]:
        errors = study.errors("Mine", problem)
        assert own == f"{errors.mean():.2e} ({errors.std(ddof=1):.2e})"
        for label, cell in zip(table.header[2:], cells, strict=True):
            theirs = study.errors(label, problem)
            is_lower = np.median(theirs) < np.median(errors)
            differs = stats.mannwhitneyu(theirs, errors).pvalue < 0.05
            assert cell[-1] == ("=" if not differs else "+" if is_lower else "−")
    assert table.rows[-1] == ["+/=/−", "", "2/0/0", "0/0/2", "0/2/0"]
    assert (tmp_path / "tables" / "comparison_against-the-control.tex").read_text().isascii()
    assert len([*tmp_path.glob("figures/*critical-difference.*")]) == 3
    assert "Post-hoc tests against the control" in str(study)
    assert "better than wild" in str(compare(rivals, problems, control=rivals["wild"], **options))
    with pytest.raises(ValueError, match="control must be one of the algorithms, 'calm'"):
        compare(rivals, problems, control="jso", **options)


def test_a_suites_name_stands_for_its_problems(monkeypatch):
    monkeypatch.setattr("jaxde.study.comparison.conduct", lambda _, found, *more: found[0].cells)
    cells = compare("de", ["sphere", "BBOB"], dim=2)
    assert [cell.problem.name for cell in cells] == ["sphere", *jaxde.problems.names("bbob")]


def test_cells_are_compiled_before_they_run_but_users_code_stays_in_its_thread(
    monkeypatch, compilations
):
    threads, counts, run_cell = set(), [], schedule.run_cell

    def own(x):
        threads.add(threading.current_thread())
        return x @ x

    def counted(*given):
        compilations.clear()
        outcome = run_cell(*given)
        counts.append(len(compilations))
        return outcome

    monkeypatch.setattr(schedule, "run_cell", counted)
    problems = ["bbob-f2", "bbob-f8", jaxde.problems.Problem("own", own, [(0, 1)] * 13)]
    compare("de", problems, dim=13, runs=2, max_evals=200)
    assert counts[:2] == [0, 0] and counts[2] > 0 and threads == {threading.current_thread()}

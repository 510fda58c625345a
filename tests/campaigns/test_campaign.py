"""``Campaign``: results in any order or never, from elsewhere, and across kills."""

import contextlib
import pickle
import random
import sqlite3
import subprocess
import time

import numpy as np
import pandas as pd
import pytest

import jaxde
from tests.helpers import BOX, DE, ROOT, cases, python, sphere

SPACE = {
    "heat": (20, 90),
    "dose": jaxde.Real(1e-4, 1, log=True),
    "turns": jaxde.Integer(1, 9),
    "salt": jaxde.Choice(["NaCl", "KCl", "=1+1"]),
}
GOOD = {"heat": 60.0, "dose": 0.01, "turns": 4, "salt": "KCl"}


def cost(p):
    misses = ((p["heat"] - 65) / 20) ** 2 + np.log10(p["dose"] / 0.02) ** 2
    return misses + (p["turns"] - 4) ** 2 / 9 + (p["salt"] != "KCl")


def finished(campaign, fun, count=4):
    while points := campaign.ask(count):
        for point in points:
            campaign.tell(point, fun(point))
    return campaign.result()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("bounds", "fun"), [(SPACE, cost), ([(-5, 5)] * 4, sphere)])
def test_results_come_late_in_any_order_or_never(bounds, fun, seed):
    campaign, chance = jaxde.Campaign(bounds, max_evals=300, seed=seed), random.Random(seed)
    out, asked, values = [], [], []
    while (new := campaign.ask(10 - len(out))) or out:
        out, asked = out + new, asked + new
        point, fate = out.pop(chance.randrange(len(out))), chance.random()
        if fate > 0.05:
            values.append(fun(point) if fate > 0.1 else np.nan)
            campaign.tell(point, None if fate < 0.07 else values[-1])
    result, log = campaign.result(), pd.DataFrame(campaign.log)
    assert len({repr(point) for point in asked}) == len(asked) == 300
    assert result.fun == np.nanmin(values) == fun(result.x) < 0.02 and result.nfev == len(values)
    np.testing.assert_array_equal(log["value"], values)
    assert log["error"].notna().tolist() == np.isnan(values).tolist()


def test_points_survive_a_file_with_six_digits(tmp_path):
    bounds = SPACE | {"heat": (20.1234567, 64.7654391)}
    exact, filed = (jaxde.Campaign(bounds, max_evals=60) for _ in range(2))
    while points := filed.ask(5):
        assert points == exact.ask(5)
        pd.DataFrame(points).to_csv(tmp_path / "a.csv", float_format="%.6g", index=False)
        for point, (_, row) in zip(points, pd.read_csv(tmp_path / "a.csv").iterrows(), strict=True):
            exact.tell(point, cost(point))
            filed.tell(row, cost(point))
    assert np.isfinite(filed.log["seconds"]).all() and list(filed.log)[:4] == sorted(SPACE)


@pytest.mark.parametrize("algorithm", cases(["auto", DE], slow=[DE]))
def test_earlier_measurements_steer_the_search(algorithm):
    def well(x):  # which nothing leads to from afar
        return min(sphere(x, 3.0), 2)

    fresh, informed = (jaxde.Campaign([(-5, 5)] * 6, 300, algorithm=algorithm) for _ in range(2))
    for x in np.random.default_rng(0).normal(3, 0.3, (12, 6)):
        informed.tell(x, well(x))
    asked = finished(informed, well).log["value"][12:]
    assert len(asked) == 300 and asked.min() < 0.5 and finished(fresh, well).fun == 2


def test_constraints_that_are_measured_or_computed():
    measured = jaxde.Campaign(BOX, max_evals=100)
    while points := measured.ask():
        measured.tell(points[0], sphere(points[0]), constraints=[points[0].sum() - 1])
    rule = jaxde.Constraint(lambda x: x.sum() - 1, keep_feasible=True)
    computed = jaxde.Campaign(BOX, max_evals=150, constraints=rule)
    for result in measured.result(), finished(computed, sphere, 1):
        assert result.success and result.fun == pytest.approx(0.5, abs=0.02)
    assert computed.log["violation"].max() == 0 < measured.log["violation"].max()
    with pytest.raises(ValueError, match="had 1 measured constraints, not 2"):
        measured.tell([0, 0], 1, [1, 2])


def test_a_finite_space_runs_out():
    campaign = jaxde.Campaign({"n": jaxde.Integer(1, 4), "c": jaxde.Choice([None, "a"])})
    assert len({repr(point) for point in campaign.ask(20)}) == 8 and not campaign.ask()


@pytest.mark.slow
def test_opened_anew_for_every_batch_it_asks_for_the_same(tmp_path):
    whole = jaxde.Campaign(SPACE, max_evals=60)
    while points := jaxde.Campaign(SPACE, max_evals=60, path=tmp_path / "a").ask(6):
        assert points == (whole := pickle.loads(pickle.dumps(whole))).ask(6)
        for point in points[::-1]:
            for campaign in whole, jaxde.Campaign(SPACE, max_evals=60, path=tmp_path / "a"):
                campaign.tell(point, cost(point))
    more = finished(jaxde.Campaign(SPACE, max_evals=90, path=tmp_path / "a", seed=1), cost)
    assert more.nfev == 90 and more.fun <= whole.result().fun


@pytest.mark.parametrize(
    ("change", "value", "words"),
    [
        ({"heat": 91}, 1, "'heat' is 91, which lies outside its bounds"),
        ({"dose": 0}, 1, "'dose' is 0, which lies outside"),
        ({"heat": np.nan}, 1, "'heat' is nan"),
        ({"turns": 2.5}, 1, "'turns' is 2.5, which is no whole number"),
        ({"salt": "LiCl"}, 1, "the point gives 'salt' the value 'LiCl'"),
        ({"haet": 50}, 1, "unknown variable 'haet'"),
        ({"heat": [50, 60]}, 1, "must be one point"),
        ({}, "high", "the value must hold numbers"),
        ({}, [1, 2], "one point and its one value"),
    ],
)
def test_bad_input_changes_nothing(tmp_path, change, value, words):
    campaign = jaxde.Campaign(SPACE, path=tmp_path / "a")
    before = (tmp_path / "a").read_bytes()
    with pytest.raises(ValueError, match=words):
        campaign.tell(GOOD | change, value)
    assert (tmp_path / "a").read_bytes() == before and not len(campaign.log["value"])


def test_other_files_are_refused_and_kept(tmp_path):
    jaxde.Campaign(SPACE, path=tmp_path / "ours").tell(GOOD, 1)
    (tmp_path / "text").write_text("heat,value\n" * 50)
    with contextlib.closing(sqlite3.connect(tmp_path / "theirs")) as database:
        database.execute("CREATE TABLE trials (x)")
    for name, bounds, words in [
        ("ours", SPACE | {"heat": (20, 95)}, "another space.*bounds"),
        ("ours", SPACE | {"salt": jaxde.Choice(["KCl", "KI", "KF"])}, "another space.*kinds"),
        ("text", SPACE, "no jaxde campaign"),
        ("theirs", SPACE, "no jaxde campaign"),
    ]:
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match=words):
            jaxde.Campaign(bounds, path=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before


def test_a_file_of_format_1_opens_whole(tmp_path):
    (tmp_path / "a").write_bytes((ROOT / "tests" / "stored" / "campaign-1.sqlite").read_bytes())
    campaign = jaxde.Campaign(SPACE, max_evals=30, path=tmp_path / "a")
    log = pd.DataFrame(campaign.log)
    np.testing.assert_allclose(log["value"], log.apply(cost, axis=1))
    assert len(log) == 20 and len(campaign.ask(20)) == 10


@pytest.mark.slow
def test_processes_share_a_file_and_kills_lose_nothing(tmp_path):
    code = f"""if True:
        import jaxde
        campaign = jaxde.Campaign([(-5, 5)] * 30, path={str(tmp_path / "a")!r})
        while True:
            (x,) = campaign.ask()
            campaign.tell(x, value := float(x @ x))
            print(repr(value), flush=True)
    """
    told, chance = [], random.Random(0)
    for _ in range(3):
        both = [python("-c", code, start=subprocess.Popen) for _ in range(2)]
        told += [child.stdout.readline() for child in both]
        for child in both:
            time.sleep(chance.uniform(0, 0.2))
            child.kill()
            told += [line for line in child.stdout if line.endswith("\n")]
            child.communicate()
    log = pd.DataFrame(jaxde.Campaign([(-5, 5)] * 30, path=tmp_path / "a").log)
    assert set(map(float, told)) <= set(log["value"]) and len(told) <= len(log) <= len(told) + 6
    assert not log.iloc[:, :30].duplicated().any()

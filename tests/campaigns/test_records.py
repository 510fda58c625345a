"""A campaign's records: points as tables and people give them, and a file that is the truth."""

import contextlib
import copy
import csv
import errno
import pickle
import shutil
import sqlite3

import cloudpickle
import filelock
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import Campaign, Choice
from tests.campaigns.test_campaign import finished
from tests.helpers import BOX, sphere


def filed(options, value):
    campaign = Campaign({"c": Choice(options)})
    campaign.tell({"c": value}, 1)
    return campaign.result().x["c"]


HERTZ = [2400000000, 2400001000, 2400002000]


@pytest.mark.parametrize(
    ("options", "value", "meant"),
    [
        (HERTZ, 2400002000.0, 2),
        (HERTZ, np.float32(2400001000), 1),
        (HERTZ, "2.400002e9", 2),
        ([2**0.5, 3**0.5], 1.41421, 0),
        (["off", 10, 20], 10.0, 1),
        (["off", 10, 20], "20", 2),
        (["10", "20"], 10.0, 0),
        ([None, "a"], np.nan, 0),
        ([None, 1], pd.NA, 0),
        ([None, "a"], "", 0),
        (["NA", "K"], np.nan, 0),
        (["Na", "K"], " Na", 0),
        (["Na", "K"], "na", 0),
        (["Co", "CO"], "CO ", 1),
        ([False, True], "TRUE", 1),
        ([False, True], 0.0, 0),
        ([(8,), (8, 8)], "(8, 8)", 1),
        ([np.sin, np.cos], np.cos, 1),
    ],
)
def test_a_value_is_read_as_the_one_option_that_fits(options, value, meant):
    for order in options, options[::-1]:
        assert repr(filed(order, value)) == repr(options[meant])


@pytest.mark.parametrize(
    ("options", "value"),
    [
        (HERTZ, 2400000400.0),
        ([1.0, 2.0], 1.1),
        (["Co", "CO"], "co"),
        ([None, "NA"], np.nan),
        (["Na", "K"], np.nan),
    ],
)
def test_one_that_fits_none_or_several_is_refused(options, value):
    with pytest.raises(ValueError, match="no option|several options"):
        filed(options, value)


class Solvent:
    def __init__(self, density):
        self.density = density


def times(factor):
    return lambda x: factor * x


@pytest.mark.parametrize(
    "options", [[lambda x: x, lambda x: -x], [times(2), times(3)], [Solvent(1), Solvent(2)]]
)
def test_options_with_no_name_are_known_by_what_they_hold(options, tmp_path):
    for option in options:
        assert filed(options, copy.deepcopy(option)) is option
        assert filed(options, pickle.loads(cloudpickle.dumps(option))) is option
    with pytest.raises(ValueError, match="no option"):
        filed(options, times(4) if callable(options[0]) else Solvent(4))
    Campaign({"c": Choice(options)}, path=tmp_path / "a").tell({"c": options[1]}, 1)
    assert Campaign({"c": Choice(options)}, path=tmp_path / "a").result().x["c"] is options[1]
    with pytest.raises(ValueError, match="another order"):
        Campaign({"c": Choice(options[::-1])}, path=tmp_path / "a")


def test_options_that_nothing_tells_apart_cannot_be_stored(tmp_path):
    with pytest.raises(ValueError, match="cannot be told apart"):
        Campaign({"c": Choice([object(), object()])}, path=tmp_path / "a")


SPACE = {
    "wave": (1550.0, 1550.2),
    "when": (1.7e9, 1.7e9 + 3600),
    "dose": jaxde.Real(1e-9, 1, log=True),
    "turns": jaxde.Integer(1, 9),
    "stir": [False, True],
    "salt": Choice([None, "Na", 10, 2**0.5]),
    "gaps": jaxde.Real(0, 1, shape=2),
}


def by_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return [{name: cell for name, cell in row.items() if name} for row in csv.DictReader(file)]


READERS = {
    "iterrows": lambda path: [row for _, row in pd.read_csv(path).iterrows()],
    "itertuples": lambda path: list(pd.read_csv(path).itertuples()),
    "records": lambda path: pd.read_csv(path, index_col=0).to_dict("records"),
    "nullable": lambda path: [row for _, row in pd.read_csv(path).convert_dtypes().iterrows()],
    "frames": lambda path: [row for _, row in pd.read_csv(path).groupby(level=0)],
    "csv": by_csv,
}


@pytest.mark.parametrize("reader", READERS)
def test_a_trip_through_a_file_changes_nothing(reader, tmp_path):
    exact, tripped, random = Campaign(SPACE), Campaign(SPACE), np.random.default_rng(0)
    for _ in range(4):
        table = pd.DataFrame(tripped.ask(5))
        table[random.permutation(table.columns)].to_csv(tmp_path / "a.csv")
        for point, row in zip(exact.ask(5), READERS[reader](tmp_path / "a.csv"), strict=True):
            exact.tell(point, value := random.random())
            tripped.tell(row, str(value))
    logs = [pd.DataFrame(campaign.log) for campaign in (exact, tripped)]
    pd.testing.assert_frame_equal(*(log.drop(columns="seconds") for log in logs))
    assert logs[1].seconds.notna().all()  # each was recognised as the point that was out


@pytest.mark.parametrize("bounds", [SPACE, {"a": {"b": (0, 1), "c": (2, 3)}}, [(0, 1), (2, 3)]])
def test_the_log_of_one_campaign_can_be_told_to_another(bounds, tmp_path):
    first, second, random = Campaign(bounds, 8), Campaign(bounds), np.random.default_rng(0)
    log = pd.DataFrame(finished(first, lambda _: random.random()).log).drop(columns="seconds")
    log[log.columns[::-1]].to_csv(tmp_path / "a.csv")
    for _, row in pd.read_csv(tmp_path / "a.csv").iterrows():
        second.tell(row, row["value"])
    pd.testing.assert_frame_equal(pd.DataFrame(second.log).drop(columns="seconds"), log)


@pytest.mark.parametrize(("low", "width"), [(1550.0, 0.2), (1.7e9, 3600), (-1e6, 1e-3)])
def test_a_narrow_range_has_the_digits_that_it_needs(low, width):
    campaign = Campaign([(low, low + width)], 60)
    found = finished(campaign, lambda x: ((x[0] - low) / width - 0.3) ** 2)
    assert found.nfev == 60 and found.fun < 1e-6
    with pytest.raises(ValueError, match="outside its bounds"):
        campaign.tell([low + 1.1 * width], 0)


def test_a_space_that_is_spent_says_so():
    assert "No new point" in finished(Campaign({"n": jaxde.Integer(1, 4)}), lambda p: 1).message


def test_a_result_without_the_measured_constraints_does_not_win():
    campaign = Campaign(BOX)
    campaign.tell([0, 0], -9)
    campaign.tell([1, 1], 2, constraints=[-1])
    campaign.tell([2, 2], None)
    with pytest.raises(ValueError, match="had 1 measured constraints, not 0"):
        campaign.tell([3, 3], -9)
    assert campaign.result().fun == 2 and campaign.result().nfev == 3


def test_a_mistake_is_retracted_and_repeats_count_with_their_mean(tmp_path):
    campaign = Campaign(BOX, 60, path=tmp_path / "a")
    first, second = campaign.ask(2)
    for point, value in (first, 50), (second, 40), (first, -500):
        campaign.tell(point, value)
    assert campaign.result().fun == -225
    campaign.retract(first)
    for value in 70, None:
        campaign.tell(second, value)
    for opened in campaign, Campaign(BOX, 60, path=tmp_path / "a"):
        assert (opened.result().fun, *opened.result().x) == (50, *first)
        np.testing.assert_array_equal(opened.log["value"], [50, 40, 70, np.nan])
    with pytest.raises(ValueError, match="no result to retract"):
        campaign.retract([0.5, 0.5])
    assert run_sql(tmp_path / "a", "SELECT kind FROM events WHERE value = -500") == [
        ("tell",),
        ("retract",),
    ]
    assert finished(campaign, sphere).fun < 0.1


def run_sql(path, statement):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
        return database.execute(statement).fetchall()


@pytest.mark.parametrize("is_open", [True, False])
def test_the_file_is_the_truth(tmp_path, is_open):
    def log():
        return (campaign if is_open else Campaign(BOX, path=path)).log["value"].tolist()

    campaign = Campaign(BOX, path=(path := tmp_path / "a"))
    for value in range(4):
        campaign.tell([value, 0], value)
    shutil.copy(path, tmp_path / "copy")
    run_sql(path, "DELETE FROM events WHERE value = 1")
    assert log() == log() == [0, 2, 3]
    run_sql(path, "UPDATE events SET value = 7 WHERE value = 0")
    campaign.tell([4, 0], 4)
    assert log() == [7, 2, 3, 4] and campaign.result().fun == 2
    (tmp_path / "copy").replace(path)
    assert log() == [0, 1, 2, 3]
    run_sql(path, "UPDATE events SET x = '[1]'")
    with pytest.raises(ValueError, match="damaged"):
        log()


def test_a_reader_holds_nothing_up(tmp_path):
    campaign = Campaign(BOX, path=tmp_path / "a")
    campaign.ask(5)
    with contextlib.closing(sqlite3.connect(tmp_path / "a")) as reader:
        cursor = reader.execute("SELECT * FROM events")
        cursor.fetchone()
        campaign.tell([0, 0], 1)
        assert Campaign(BOX, path=tmp_path / "a").result().fun == 1


def test_a_file_system_without_locks_is_refused(tmp_path, monkeypatch):
    def no_locks(*args, **options):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", no_locks)
    with pytest.raises(OSError, match="cannot be locked"):
        Campaign(BOX, path=tmp_path / "a")
    with pytest.raises(OSError, match="cannot be locked"):
        jaxde.minimize(jaxde.host(sphere), BOX, max_evals=20, checkpoint=tmp_path / "b")


def test_on_macos_the_drive_is_flushed(tmp_path, monkeypatch):
    fcntl, asked = pytest.importorskip("fcntl"), []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: asked.append(command))
    monkeypatch.setattr("jaxde.core.files.sys.platform", "darwin")
    jaxde.core.files.write_atomically(tmp_path / "a", b"1")
    assert asked == [51, 51]  # the file, and its folder

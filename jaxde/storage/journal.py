"""A campaign's file: an SQLite database of all that was asked and told, in order."""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxde.core import files

_KIND = "campaign"
_PATIENCE = 120  # seconds for which another process may hold the file
_TABLES = (
    "CREATE TABLE header (json TEXT NOT NULL)",
    "CREATE TABLE events (number INTEGER PRIMARY KEY, kind TEXT NOT NULL, time REAL NOT NULL, "
    "x TEXT NOT NULL, value REAL, constraints TEXT NOT NULL)",
)
_ALL = "SELECT kind, time, x, value, constraints FROM events ORDER BY number"


class Event(NamedTuple):
    """A point that was asked for, told, or whose result was retracted. None is a failure."""

    kind: str
    time: float
    x: list[float]
    value: float | None = None
    constraints: tuple[float, ...] = ()


def standing(events: list[Event]) -> list[Event]:
    """The events without the retractions, and without the results that those withdraw."""
    found: list[Event] = []
    for event in events:
        if event.kind != "retract":
            found.append(event)
            continue
        same = [i for i, a in enumerate(found) if a.kind == "tell" and a[2:4] == event[2:4]]
        if same:  # or its row has been deleted
            del found[same[-1]]
    return found


class Journal:
    """The events, kept in step with a file if there is one.

    ``space`` says whose they are, and ``namesakes`` holds ``Kind.namesakes`` for each variable.
    """

    def __init__(
        self, path: Path | None, space: dict[str, Any], namesakes: dict[str, dict[str, str]]
    ) -> None:
        self.path, self.space, self.namesakes = path, space, namesakes
        self.events: list[Event] = []  # a new list, whenever the file has not merely grown
        self._rows: list[Any] = []  # as they were read

    def _is_outdated(self, database: sqlite3.Connection, path: Path) -> bool:
        """Check the header, or make a new file. Gives whether the header is to be written again."""
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
        if not tables and not self.events:
            for name, hashes in self.namesakes.items():
                if len(set(hashes.values())) < len(hashes):
                    self._refuse_options(name, "cannot be told apart in another process")
            for table in _TABLES:
                database.execute(table)
            return True
        if not tables >= {"header", "events"}:
            raise files.damaged(path, _KIND)
        (text,) = database.execute("SELECT json FROM header").fetchone() or [""]
        header = files.unstamp(path, _KIND, text)
        if changed := files.differences(header["space"], self.space):
            raise ValueError(
                f"the campaign {path} is for another space: they differ in {changed}. It was left "
                "as it is: give the bounds that it was begun with, or name another file"
            )
        for name, stored in header.get("namesakes", {}).items():
            if stored != self.namesakes.get(name):
                self._refuse_options(name, "are in another order than when it was begun, or edited")
        return "namesakes" not in header

    def _refuse_options(self, name: str, cause: str) -> None:
        raise ValueError(
            f"in the campaign {self.path}, some options of {name} have no name of their own, and "
            f"{cause}. Choose among names, and look the objects up in a dict"
        )

    def _catch_up(self, rows: list[Any], path: Path) -> None:
        has_grown = rows[: len(self._rows)] == self._rows
        try:
            new = [
                _event(row, len(self.space["variables"]))
                for row in rows[len(self._rows) * has_grown :]
            ]
        except (ValueError, TypeError) as error:
            raise files.damaged(path, _KIND) from error
        if not has_grown:
            self.events = []
        self.events += new
        self._rows = rows

    @contextlib.contextmanager
    def held(self) -> Iterator[list[Event]]:
        """Catch up with the file, and keep others out of it.

        What is appended to the list that this yields is on the disk, all of it or none, when the
        context ends.
        """
        new: list[Event] = []
        if (path := self.path) is None:
            yield new
            self.events += new
            return
        with _opened(path) as database:
            is_outdated = self._is_outdated(database, path)
            self._catch_up(database.execute(_ALL).fetchall(), path)
            yield new
            if is_outdated:
                header = files.stamp(_KIND, {"space": self.space, "namesakes": self.namesakes})
                database.execute("DELETE FROM header")
                database.execute("INSERT INTO header VALUES (?)", [header])
            rows = [(*a[:2], json.dumps(a.x), a.value, json.dumps(a.constraints)) for a in new]
            database.executemany("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?)", rows)
        self.events += new
        self._rows += rows


def _event(row: tuple[Any, ...], dim: int) -> Event:
    kind, time, x, value, own = row
    x, own = ([*map(float, json.loads(text))] for text in (x, own))
    if kind not in ("ask", "tell", "retract") or len(x) != dim:
        raise ValueError(row)
    return Event(kind, float(time), x, None if value is None else float(value), tuple(own))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    """One transaction, in a write-ahead log so that no reader can hold it up.

    Such a log cannot be shared between machines, so a lock of ours admits one connection at a time.
    """
    if path.is_dir():
        raise ValueError(f"the campaign {path} is a folder: name a file")
    target = Path(os.path.realpath(path))
    refusal = f"another process has held the campaign {path} for {_PATIENCE} seconds"
    try:
        with (
            files.locked(target.with_name(f".{target.name}.lock"), refusal, _PATIENCE),
            contextlib.closing(
                sqlite3.connect(path, timeout=_PATIENCE, isolation_level=None)
            ) as database,
        ):
            for setting in "synchronous = EXTRA", "fullfsync = ON", "checkpoint_fullfsync = ON":
                database.execute(f"PRAGMA {setting}")
            database.execute("BEGIN IMMEDIATE")
            yield database
            database.execute("COMMIT")
            with contextlib.suppress(sqlite3.OperationalError):  # all is stored, whatever these do
                database.execute("PRAGMA journal_mode = WAL")
                database.execute("PRAGMA wal_checkpoint(PASSIVE)")
    except sqlite3.OperationalError as error:
        raise OSError(
            f"the campaign {path} could not be used, and is unchanged: {error}"
        ) from error
    except sqlite3.DatabaseError as error:
        raise files.damaged(path, _KIND) from error

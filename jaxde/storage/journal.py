"""A campaign's file: an SQLite database of all that was asked and told, in order."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxde.storage import files

_KIND = "campaign"
_PATIENCE = 120  # seconds for which another process may hold the file
_TABLES = (
    "CREATE TABLE header (json TEXT NOT NULL)",
    "CREATE TABLE events (number INTEGER PRIMARY KEY, kind TEXT NOT NULL, time REAL NOT NULL, "
    "x TEXT NOT NULL, value REAL, constraints TEXT NOT NULL)",
)
_LATER = "SELECT kind, time, x, value, constraints FROM events WHERE number > ? ORDER BY number"


class Event(NamedTuple):
    """A point that was asked for or told. A value of None is a failure."""

    kind: str
    time: float
    x: list[float]
    value: float | None = None
    constraints: tuple[float, ...] = ()


class Journal:
    """The events, kept in step with a file if there is one. ``space`` says whose they are."""

    def __init__(self, path: Path | None, space: dict[str, Any]) -> None:
        self.path, self.space = path, space
        self.events: list[Event] = []

    def _check(self, database: sqlite3.Connection, path: Path) -> None:
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
        if not tables and not self.events:
            for table in _TABLES:
                database.execute(table)
            header = files.stamp(_KIND, {"space": self.space})
            database.execute("INSERT INTO header VALUES (?)", [header])
        elif not tables >= {"header", "events"}:
            raise files.damaged(path, _KIND)
        (text,) = database.execute("SELECT json FROM header").fetchone() or [""]
        if changed := files.differences(files.unstamp(path, _KIND, text)["space"], self.space):
            raise ValueError(
                f"the campaign {path} is for another space: they differ in {changed}. It was left "
                "as it is: give the bounds that it was begun with, or name another file"
            )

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
        if path.is_dir():
            raise ValueError(f"the campaign {path} is a folder: name a file")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with contextlib.closing(
                sqlite3.connect(path, timeout=_PATIENCE, isolation_level=None)
            ) as database:
                database.execute("PRAGMA synchronous = EXTRA")
                database.execute("BEGIN IMMEDIATE")
                self._check(database, path)
                self.events += [
                    Event(kind, time, json.loads(x), value, tuple(json.loads(own)))
                    for kind, time, x, value, own in database.execute(_LATER, [len(self.events)])
                ]
                yield new
                rows = [(*a[:2], json.dumps(a.x), a.value, json.dumps(a.constraints)) for a in new]
                database.executemany("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?)", rows)
                database.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise OSError(
                f"the campaign {path} could not be used, and is unchanged: {error}"
            ) from error
        except sqlite3.DatabaseError as error:
            raise files.damaged(path, _KIND) from error
        self.events += new

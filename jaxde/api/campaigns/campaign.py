"""``Campaign``: ask for points and tell their values, at any time and in any order."""

import contextlib
import itertools
import math
import os
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxde.api.campaigns.points import Points
from jaxde.api.campaigns.rows import as_numbers
from jaxde.api.campaigns.trials import Trials
from jaxde.backend.devices import off_accelerator
from jaxde.backend.identity import Same
from jaxde.backend.settings import shielded
from jaxde.core import checks, files, inputs
from jaxde.core.protocol import Algorithm
from jaxde.core.result import Result
from jaxde.core.seeds import as_seed
from jaxde.core.status import Status
from jaxde.core.types import BoundsLike, ConstraintsLike, Seed
from jaxde.evaluate.assembly import NOBODY, Assembly
from jaxde.planning.choice import as_algorithm
from jaxde.storage.journal import Event, Journal, standing
from jaxde.variables.bounds import make_domain
from jaxde.variables.columns import columns

_PLANNED = 100  # evaluations for each variable, if there is no budget


class Campaign:
    """A search for a laboratory or a batch queue, whose results come late, out of order or never.

    Its points have six significant digits, so that they survive files and instruments; more where a
    range is narrow for the size of its numbers. A point that is told again counts with its mean.

    Args:
        bounds: as for ``minimize``.
        max_evals: the most points to ask for. Those that are told unasked do not count.
        path: a file that holds each result before ``tell`` returns. The same call in a new process
            goes on from it, and several processes may share it.
        algorithm: a name or an algorithm object, in place of the default for small budgets.
        seed: an int or a JAX key.
        constraints: functions of a point, as for ``minimize``. For measured ones, see ``tell``.

    >>> campaign = jaxde.Campaign({"heat": (20, 90)}, max_evals=40)
    >>> while points := campaign.ask(4):
    ...     for point in points:
    ...         campaign.tell(point, (point["heat"] - 65) ** 2)
    >>> round(campaign.result().x["heat"], 1).item(), len(campaign.log["value"])
    (65.0, 40)
    """

    def __init__(
        self,
        bounds: BoundsLike,
        max_evals: float | None = None,
        *,
        path: str | os.PathLike[str] | None = None,
        algorithm: str | Algorithm = "auto",
        seed: Seed = 0,
        constraints: ConstraintsLike = None,
    ) -> None:
        self._budget = None if max_evals is None else checks.count("max_evals", max_evals)
        self._algorithm, self._seed = as_algorithm(algorithm), as_seed(seed)
        with shielded(x64=True, on_host=True) as theirs:
            self._domain = domain = make_domain(bounds)
            self._points, self._lock = Points(domain), threading.RLock()
            digits = int(self._points.digits.min())
            self._rules = Assembly(domain, theirs, digits=digits).evaluator(
                NOBODY, (), constraints, ()
            )
        space = {"variables": self._points.names, "whole numbers": domain.discrete.tolist()}
        space["kinds"] = [kind.described() for kind in domain.structure.kinds]
        space["bounds"] = [
            [f"{a:.12g}" for a in pair] for pair in domain.written[:2].T.astype(float)
        ]
        namesakes = {
            k.name: found for k in domain.structure.kinds if path and (found := k.namesakes())
        }
        self._journal = Journal(None if path is None else files.resolved(path), space, namesakes)
        self._seen: int | None = None  # the events that the planner has been through
        self._source = self._journal.events  # the list that those are of
        with self._current():
            pass

    def __getstate__(self) -> dict[str, Any]:
        return {name: a for name, a in vars(self).items() if name not in ("_lock", "_trials")}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, _lock=threading.RLock(), _seen=None)

    @contextlib.contextmanager
    def _current(self) -> Iterator[list[Event]]:
        """With the planner taken through all events so far. It yields a list for new ones."""
        with self._lock, off_accelerator(), self._journal.held() as new:
            seen, self._seen = self._seen, None  # after any failure, all is done again
            events = self._journal.events
            later = events[seen:]
            if seen is None or events is not self._source or self._changes_the_past(later):
                self._begin(later := standing(events))
            for event in later:
                self._take(event, again=True)
            yield new
            is_stale = self._changes_the_past(new)
        self._source, self._seen = events, None if is_stale else len(events)

    def _changes_the_past(self, events: list[Event]) -> bool:
        """Whether earlier results now count differently."""
        return any(a.kind == "retract" or len(a.constraints) > self._measured for a in events)

    def _begin(self, events: list[Event]) -> None:
        """Forget all, to go through these events."""
        budget = self._budget or _PLANNED * self._domain.space.dim
        given = self._domain, self._rules, self._algorithm, budget, self._seed
        self._trials = Trials(*given, self._points.digits, self._points.settled)
        self._out: dict[Any, tuple[np.ndarray, float]] = {}
        self._rows: list[tuple[Any, ...]] = []
        self._asked, self._measured = 0, max((len(a.constraints) for a in events), default=0)

    def _take(self, event: Event, again: bool = False) -> None:
        x = np.array(event.x, self._domain.space.dtype)
        key = self._points.settled(x)[1]
        if event.kind == "ask":
            if again:
                self._trials.again(x)
            self._out[key], self._asked = (x, event.time), self._asked + 1
            return
        value = math.nan if event.value is None else event.value
        own = np.array(event.constraints or [math.nan] * self._measured, float)
        violation = self._trials.measured(x, value, own)
        seconds = event.time - self._out.pop(key, (x, math.nan))[1]
        self._rows.append((x, value, violation, seconds, "failed" if event.value is None else None))

    def ask(self, count: int = 1) -> list[Any]:
        """New points, however many are still out.

        Args:
            count: how many. There are fewer once ``max_evals`` is reached, or no point is left.

        Returns:
            A list of points, each in the structure of the bounds.
        """
        count = checks.count("the number of points", count, 0)
        with self._current() as new:
            while len(new) < count and self._asked < (self._budget or math.inf):
                if (x := self._trials.ask()) is None:
                    break
                new.append(Event("ask", time.time(), x.tolist()))
                self._take(new[-1])
        dtype = self._domain.space.dtype
        return [self._domain.structure.unflatten(np.array(event.x, dtype)) for event in new]

    def tell(self, point: Any, value: float | None, constraints: Any = None) -> None:
        """Take a result.

        Args:
            point: any point within the bounds, asked for or not. It may be a row of pandas or of a
                CSV file, with its numbers as text.
            value: its value. None or NaN is a failure, which ranks last.
            constraints: numbers that were measured with it, feasible where all are at most 0.
                Once any result has them, all need them, and earlier ones count as not feasible.
        """
        x = self._points.flat(point)
        number = inputs.reals("the value", as_numbers(value))
        if number.size != 1:
            raise ValueError(f"tell takes one point and its one value, not shape {number.shape}")
        own = np.ravel(
            inputs.reals("constraints", () if constraints is None else as_numbers(constraints))
        )
        measured = None if np.isnan(number) else number.item()
        with self._current() as new:
            if len(own) != self._measured > 0 and (len(own) or measured is not None):
                raise ValueError(
                    f"earlier points had {self._measured} measured constraints, not {len(own)}: "
                    "give as many, with NaN for one that is unknown"
                )
            x = self._recognised(x, [out for out, _ in self._out.values()])
            new.append(Event("tell", time.time(), x.tolist(), measured, (*own.tolist(),)))
            if not self._changes_the_past(new):
                self._take(new[-1])

    def retract(self, point: Any) -> None:
        """Withdraw the last result of a point, as after a mistake. The file keeps both events.

        Args:
            point: one that has been told. If it was asked for, it is then out again.
        """
        x = self._points.flat(point)
        with self._current() as new:
            told = [a for a in standing(self._journal.events) if a.kind == "tell"][::-1]
            points = [np.array(a.x, x.dtype) for a in told]
            x = self._recognised(x, points)
            if not (same := [a for a, other in zip(told, points, strict=True) if other is x]):
                raise ValueError(f"the campaign has no result to retract at {point!r}")
            new.append(Event("retract", time.time(), same[0].x, same[0].value))

    def _recognised(self, x: np.ndarray, known: list[np.ndarray]) -> np.ndarray:
        """The first of the known points that this one is, or else is with some digits lost."""
        cube, key = self._trials.cube, self._points.settled(x)[1]
        near = cube.finest(u := cube.inward(x)) / 3 * ~cube.discrete
        same = (a for a in known if self._points.settled(a)[1] == key)
        close = (a for a in known if np.all(np.abs(cube.inward(a) - u) <= near))
        return next(itertools.chain(same, close), x)

    @property
    def log(self) -> dict[str, Any]:
        """Every result, as a dict of columns: variables, value, violation, seconds and error."""
        with self._current():
            return self._table()

    def _table(self) -> dict[str, Any]:
        x, *parts = ([row[i] for row in self._rows] for i in range(5))
        kinds = {"value": float, "violation": float, "seconds": float, "error": object}
        others = {name: np.array(a, kinds[name]) for name, a in zip(kinds, parts, strict=True)}
        return columns(self._domain.structure, np.reshape(x, (-1, self._domain.space.dim)), others)

    def result(self) -> Result:
        """The best point so far. Its ``nfev`` counts all results that have been told."""
        with self._current():
            log, done = self._table(), self._asked >= (self._budget or math.inf)
            rest = Status.EXHAUSTED if self._trials.is_spent else Status.RUNNING
            found = self._trials.result(len(self._rows), Status.MAX_EVALS if done else rest)
        x, members = (
            self._domain.structure.unflatten(a, True) for a in (found.x.copy(), found.population)
        )
        return found.replace(x=x, population=members, _log=Same(log))

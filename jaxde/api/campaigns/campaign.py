"""``Campaign``: ask for points and tell their values, at any time and in any order."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxde.api.campaigns.points import DIGITS, Points
from jaxde.api.campaigns.trials import Trials
from jaxde.backend.devices import off_accelerator
from jaxde.backend.identity import Same
from jaxde.backend.settings import shielded
from jaxde.core import checks, inputs
from jaxde.core.protocol import Algorithm
from jaxde.core.result import Result, Status
from jaxde.core.seeds import as_seed
from jaxde.core.types import BoundsLike, ConstraintsLike, Seed
from jaxde.evaluate.assembly import NOBODY, Assembly
from jaxde.planning.choice import as_algorithm
from jaxde.storage import files
from jaxde.storage.journal import Event, Journal
from jaxde.variables.bounds import make_domain
from jaxde.variables.columns import columns

_PLANNED = 100  # evaluations for each variable, if there is no budget


class Campaign:
    """A search for a laboratory or a batch queue, whose results come late, out of order or never.

    Its points have six significant digits, so that they survive files and instruments.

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
            self._rules = Assembly(domain, theirs).evaluator(NOBODY, (), constraints, ())
        self._points, self._lock = Points(domain), threading.RLock()
        space = {"variables": self._points.names, "whole numbers": domain.discrete.tolist()}
        space["kinds"] = [kind.described() for kind in domain.structure.kinds]
        space["bounds"] = [
            [f"{a:.12g}" for a in pair] for pair in domain.written[:2].T.astype(float)
        ]
        self._journal = Journal(None if path is None else files.resolved(path), space)
        self._seen: int | None = None  # the events that the planner has been through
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
            if self._seen is None:
                budget = self._budget or _PLANNED * self._domain.space.dim
                given = self._domain, self._rules, self._algorithm, budget, self._seed
                self._trials = Trials(*given, DIGITS, self._points.settled)
                self._out: dict[Any, tuple[np.ndarray, float]] = {}
                self._rows: list[tuple[Any, ...]] = []
                self._asked = 0
            seen, self._seen = self._seen or 0, None  # after any failure, all is done again
            for event in self._journal.events[seen:]:
                self._take(event, again=True)
            yield new
        self._seen = len(self._journal.events)

    def _take(self, event: Event, again: bool = False) -> None:
        x = np.array(event.x, self._domain.space.dtype)
        key = self._points.settled(x)[1]
        if event.kind == "ask":
            if again:
                self._trials.again(x)
            self._out[key], self._asked = (x, event.time), self._asked + 1
            return
        value = math.nan if event.value is None else event.value
        violation = self._trials.measured(x, value, np.array(event.constraints, float))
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
            point: any point within the bounds, asked for or not.
            value: its value. None or NaN is a failure, which ranks last.
            constraints: numbers that were measured with it, feasible where all are at most 0.
        """
        x = self._points.flat(point)
        number = inputs.reals("the value", math.nan if value is None else value)
        if number.size != 1:
            raise ValueError(f"tell takes one point and its one value, not shape {number.shape}")
        own = np.ravel(inputs.reals("constraints", () if constraints is None else constraints))
        measured = None if np.isnan(number) else number.item()
        with self._current() as new:
            told = (a for a in self._journal.events if a.kind == "tell" and a.constraints)
            if len(own) and len(own) != (
                usual := len(next(told, Event("", 0, [], 0, (*own,))).constraints)
            ):
                raise ValueError(f"earlier points had {usual} measured constraints, not {len(own)}")
            new.append(
                Event("tell", time.time(), self._recognised(x).tolist(), measured, (*own.tolist(),))
            )
            self._take(new[-1])

    def _recognised(self, x: np.ndarray) -> np.ndarray:
        """The point that is out, if this one is that with some digits lost."""
        if (key := self._points.settled(x)[1]) in self._out:
            return self._out[key][0]
        cube = self._trials.cube
        near = cube.finest(u := cube.inward(x)) / 3 * ~cube.discrete
        same = (
            out for out, _ in self._out.values() if np.all(np.abs(cube.inward(out) - u) <= near)
        )
        return next(same, x)

    @property
    def log(self) -> dict[str, Any]:
        """Every result, as a dict of columns: variables, value, violation, seconds and error."""
        with self._current():
            return self._table()

    def _table(self) -> dict[str, Any]:
        x, *parts = ([row[i] for row in self._rows] for i in range(5))
        kinds = {"value": float, "violation": float, "seconds": float, "error": object}
        others = {name: np.array(a, kinds[name]) for name, a in zip(kinds, parts, strict=True)}
        return columns(
            self._domain.structure, np.reshape(x, (-1, self._domain.space.dim)), **others
        )

    def result(self) -> Result:
        """The best point so far. Its ``nfev`` counts all results that have been told."""
        with self._current():
            log, done = self._table(), self._asked >= (self._budget or math.inf)
            found = self._trials.result(
                len(self._rows), Status.MAX_EVALS if done else Status.RUNNING
            )
        x, members = (
            self._domain.structure.unflatten(a, True) for a in (found.x.copy(), found.population)
        )
        return found.replace(x=x, population=members, _log=Same(log))

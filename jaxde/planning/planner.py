"""Points on demand, however many are still out, and their results in any order or never."""

import bisect
import collections
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxde.planning import plans, sampling
from jaxde.planning.cube import Cube, Outcomes, Plan

_MOST_REPEATS = 300  # in a row, after which the space is taken to have no new point
_LAST_TRIES = 30  # from then on
_CELL = 0.03  # of each side
_PATIENCE = 4  # times as many results as there are points out may overtake one, before it is lost


class _Task:
    """A search, with its batch."""

    def __init__(self, search: Plan) -> None:
        self.search = search
        self.unsent: collections.deque[tuple[int, np.ndarray]] = collections.deque()
        self.results: list[Outcomes | None] = []

    @np.errstate(all="ignore")
    def next_point(self) -> tuple[int, np.ndarray] | None:
        """One with its place in the batch; None while the search waits."""
        if not self.unsent and all(self.results):
            batch = self.search.send(Outcomes.stacked(self.results) if self.results else None)  # type: ignore[arg-type]
            self.unsent.extend(enumerate(batch))
            self.results = [None] * len(batch)
        return self.unsent.popleft() if self.unsent else None


class Planner:
    """``settled(x)`` gives the point as it will be evaluated, and a key by which it is known.

    ``lead`` makes the one search that takes the place of the default's.
    """

    def __init__(
        self,
        cube: Cube,
        budget: int,
        random: np.random.Generator,
        settled: Callable[[np.ndarray], tuple[np.ndarray, Any]] = lambda x: (x, x.tobytes()),
        lead: Callable[["Planner"], Plan] | None = None,
    ) -> None:
        self.cube, self.budget, self.random, self.settled = cube, budget, random, settled
        self.asked, self.told, self._is_default = 0, 0, lead is None
        self.known: dict[Any, Outcomes] = {}
        self._ranking: list[tuple[float, float, int, Any]] = []
        # For each point that is out: the results before it, and the places that wait for it.
        self._out: dict[Any, tuple[int, np.ndarray, list[tuple[_Task, int]]]] = {}
        self._most_out, self.is_spent = 1, False
        self._lead = lead or (plans.among_mixed if cube.discrete.any() else plans.among_reals)
        self.restart()

    def restart(self) -> None:
        """Let the searches begin anew from what is known."""
        self._tasks, self.is_wide = [_Task(self._lead(self))], False

    def abandon(self) -> None:
        """The points that are out will not be evaluated."""
        self._out.clear()
        self.restart()

    @property
    def best(self) -> Outcomes:
        """The best point so far."""
        if not self._ranking:
            return self._failed(np.full(self.cube.dim, 0.5))
        return self.known[self._ranking[0][-1]]

    def ranked(self, most: int = 1000) -> np.ndarray:
        """The leading points, from the best on."""
        found = [self.known[entry[-1]].u for entry in self._ranking[:most]]
        return np.array(found or [self.best.u])

    def distinct(self) -> np.ndarray:
        """The same, without those that lie beside a better one, as a descent's do."""
        u = self.ranked()
        cells = np.floor(u / np.where(self.cube.discrete, self.cube.grid / 2, _CELL) + 0.3)
        return u[sorted({cell.tobytes(): i for i, cell in reversed([*enumerate(cells)])}.values())]

    @staticmethod
    def _failed(u: np.ndarray) -> Outcomes:
        return Outcomes(u, np.float64(np.inf), np.float64(np.inf), np.zeros(0))

    def _spare(self, repeats: int) -> np.ndarray:
        cube, random = self.cube, self.random
        if len(self.known) < plans.FIRST_POINTS or repeats > 10:
            return random.random(cube.dim)
        if cube.discrete.any():
            return sampling.likely(cube, self.distinct(), random)
        return sampling.mutant(cube, self.ranked(3 * cube.dim + 10), random)

    def _wanted(self, spare: bool) -> tuple[_Task, int, np.ndarray] | None:
        for task in self._tasks:
            if found := task.next_point():
                return task, *found
        several = spare and self._is_default and not self.cube.discrete.any()
        if several and not self.is_wide and len(self.known) >= plans.FIRST_POINTS:
            self.is_wide = True
            self._tasks.append(_Task(plans.strategies(self, self._most_out // 2)))
            return self._wanted(spare)
        return None

    def ask(self, spare: bool = True) -> np.ndarray | None:
        """A new point; None if none is left, and unless ``spare`` also while the searches wait."""
        for repeats in range(_MOST_REPEATS - _LAST_TRIES if self.is_spent else 0, _MOST_REPEATS):
            wanted = self._wanted(spare) if repeats < _MOST_REPEATS / 2 else None
            if wanted is None and not spare and self._out:
                return None
            x, key = self.settled(self.cube.outward(wanted[2] if wanted else self._spare(repeats)))
            if key in self.known:
                if wanted:
                    wanted[0].results[wanted[1]] = self.known[key]
                continue
            is_new = key not in self._out
            waiting = self._out.setdefault(key, (self.told, self.cube.inward(x), []))[2]
            waiting += [wanted[:2]] if wanted else []
            if is_new:
                self.asked, self._most_out = self.asked + 1, max(self._most_out, len(self._out))
                return x
        self.is_spent = True
        return None

    def again(self, x: np.ndarray) -> None:
        """Repeat an earlier ``ask``. If that now gives another point, the searches start anew."""
        asked, (x, key) = self.ask(), self.settled(x)
        if asked is not None and self.settled(asked)[1] == key:
            return
        if asked is not None:
            del self._out[self.settled(asked)[1]]
        self._out.setdefault(key, (self.told, self.cube.inward(x), []))
        self.asked += asked is None
        self.restart()

    def tell(
        self,
        x: np.ndarray,
        value: float,
        violation: float,
        residuals: np.ndarray,
        anew: bool = False,
    ) -> None:
        """Take a result for any point. That keeps its best one, unless this is told ``anew``."""
        u, key = self.cube.inward(x), self.settled(x)[1]
        one = Outcomes(u, np.float64(value), np.float64(violation), residuals)
        if np.isnan(value + violation) or (value == np.inf and violation <= 0):
            one = self._failed(u)
        self.told += 1
        was_best = anew and self.known.get(key) is self.best
        if anew or key not in self.known or one.beats(self.known[key]):
            self._ranking = (
                [a for a in self._ranking if a[-1] != key] if key in self.known else self._ranking
            )
            self.known[key] = one
            bisect.insort(self._ranking, (float(one.violation), float(one.value), self.told, key))
        if key not in self._out and (was_best or self.best is one) and self._is_default:
            self.restart()  # the best point is no longer the one that the searches know
        self._release(key, one)
        late = self.told - _PATIENCE * self._most_out - 4
        for other in [other for other, (since, *_) in self._out.items() if since < late]:
            self._release(other, self._failed(self._out[other][1]), keep=True)

    def _release(self, key: Any, one: Outcomes, keep: bool = False) -> None:
        waiting = self._out.get(key, (0, 0, []))[2]
        while waiting:
            task, place = waiting.pop()
            task.results[place] = one
        if key in self._out:
            del self._out[key]
        if keep:  # so that it is not asked for again
            self.known.setdefault(key, one)

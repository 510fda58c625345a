"""The order in which the searches take their turns, on a small budget."""

from typing import TYPE_CHECKING

import numpy as np

from jaxde.planning import sampling
from jaxde.planning.cube import Plan
from jaxde.planning.descent import descent
from jaxde.planning.surrogate import strategy_run

if TYPE_CHECKING:
    from jaxde.planning.planner import Planner

FIRST_POINTS = 8
_LINES = 1000


def _opening(planner: "Planner") -> Plan:
    """A point near the centre and some random ones, unless as many are known."""
    if (count := FIRST_POINTS - len(planner.known)) > 0:
        u = planner.random.random((count, planner.cube.dim))
        u[0] = 0.5 + (u[0] - 0.5) / 5
        yield u


def _strategy(planner: "Planner", sigma: float, from_best: bool, least: int = 1) -> Plan:
    cube, best, random = planner.cube, planner.best, planner.random
    start = (best.u + 0.5) / 2 if from_best else random.uniform(0.1, 0.9, cube.dim)
    rival = best.value if best.violation <= 0 else np.inf
    yield from strategy_run(cube, start, sigma, least, rival, random)


def _restart(planner: "Planner") -> Plan:
    """A descent from the best of a few random points."""
    found = yield planner.random.random((planner.cube.dim + 2, planner.cube.dim))
    rival = planner.best.value if planner.best.violation <= 0 else np.inf
    yield from descent(planner.cube, found.rows(found.order()[0]), _LINES, rival)


def among_reals(planner: "Planner") -> Plan:
    """A descent has all that it can use. Then the strategy and further descents take turns."""
    yield from _opening(planner)
    polished = yield from descent(planner.cube, planner.best, _LINES)
    for turn in range(2**62):
        before = planner.asked
        if not planner.is_wide:
            yield from _strategy(planner, 0.2, from_best=turn == 0)
        if planner.best.beats(polished):
            yield from descent(planner.cube, planner.best, _LINES)
            polished = planner.best
        until = planner.asked + (planner.asked - before)
        while True:
            yield from _restart(planner)
            if planner.asked >= until:
                break


def strategies(planner: "Planner", least: int) -> Plan:
    """For the workers that the descents leave idle."""
    for turn in range(2**62):
        yield from _strategy(planner, 0.2, turn % 2 == 0, least)


def _along_constraints(planner: "Planner") -> Plan:
    """Beside an active constraint, a whole number can only change together with the reals."""
    cube, best = planner.cube, planner.best
    for variable in np.flatnonzero(cube.discrete & ~cube.unordered) if len(best.residuals) else ():
        found = yield sampling.neighbours(cube, best.u, int(variable))
        for start in map(found.rows, np.flatnonzero(found.value < best.value)):
            yield from descent(cube, start, 8)
        if planner.best.beats(best):
            return


def among_mixed(planner: "Planner") -> Plan:
    """Likely points, and in turn with them the best one's neighbours and a short descent."""
    cube, polished = planner.cube, None
    yield from _opening(planner)
    while True:
        for _ in range(min(15 + 3 * cube.dim, max(planner.budget // 4, 1))):
            yield sampling.likely(cube, planner.distinct(), planner.random)[None]
        while polished is None or planner.best.beats(polished):
            yield from descent(cube, planner.best, 4)
            polished = planner.best
            for variable in planner.random.permutation(np.flatnonzero(cube.discrete)):
                yield sampling.neighbours(cube, planner.best.u, variable)
            yield from _along_constraints(planner)
        if planner.budget - planner.asked < 0.25 * planner.budget or planner.random.random() < 0.3:
            yield from descent(cube, planner.best, 3 * cube.dim)
            polished = planner.best
        else:
            # Other options may have other best values of the rest.
            start = sampling.likely(cube, planner.distinct(), planner.random)
            start = np.where(
                cube.discrete & (planner.random.random(cube.dim) < 0.4),
                planner.random.random(cube.dim),
                start,
            )
            yield from descent(cube, (yield start[None]).rows(0), 3, planner.best.value)

"""The start of a fit by default: descents from the best of random points, until there is no doubt.

There is none once several of them agree on the lowest loss, the data determine every parameter
there, and the residuals look like noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxde.fitting.least_squares import LeastSquares
from jaxde.fitting.losses import Target
from jaxde.local.levenberg_marquardt import Points, Quick, descended
from jaxde.operators.magnitude import placed

_SAMPLES, LANES = 192, 8  # in each turn
_TURNS, _MOST_TURNS = 5, 30  # the latter while more descents are all that is lacking
_STEPS, _HASTE = 60, 0.01
_AGREED = 0.01  # of χ², by which two descents may differ
_JAGGED = 400  # times as much, where a solver's errors leave many little minima
_LOOSE = 0.02  # of the loss of a constant
_LUCK = 1e-12  # the chance that one curve explains as much of pure noise
_MAJORITY = 0.55  # of the descents of the first turns: so many must then agree
_PASSING = 1
_FALSE_ALARM = 3e-4  # the chance that pure noise fails one of the tests
_FALSE_ALARM_SIGMAS = 3.5


class Scouted(NamedTuple):
    """All in floats, so that a callback can return it."""

    x: Any
    cost: Any
    doubt: Any
    hits: Any  # descents that ended there
    nfev: Any
    nit: Any
    turn: Any
    members: Any  # the ends of the last descents


def _looks_like_noise(target: Target, values: Any, xp: Any) -> Any:
    """No excess over sigma, no trend between neighbours, no tone, and no spike."""
    residuals, n = target.residuals(values, xp)[target.order], len(values)
    heavy = target.is_robust or target.loss == "poisson"  # such noise has spikes of its own
    residuals = xp.clip(residuals, -2.5, 2.5) if target.is_robust else residuals
    total, dof = xp.sum(residuals**2), xp.maximum(target.dof, 1)
    z = residuals / xp.sqrt(total)
    rare = math.log(n / _FALSE_ALARM)
    tone = xp.abs(xp.fft.rfft(z, 1 << n.bit_length())[1:]).max() ** 2 > rare
    trend = xp.sum(z[1:] * z[:-1]) * xp.sqrt(target.count) > _FALSE_ALARM_SIGMAS
    spike = xp.max(z**2) * target.count > 2 * rare
    # Wilson and Hilferty's normal form of χ². Deviances and outliers lie somewhat higher.
    excess = xp.cbrt(total / dof / (1 + heavy / 2)) - 1 > _FALSE_ALARM_SIGMAS * xp.sqrt(2 / 9 / dof)
    return ~(tone | trend | (spike & (not heavy)) | (excess & target.absolute))


def _is_determined(problem: LeastSquares, best: Points) -> Any:
    """Whether each error is small beside the box. Where a term has dropped out, some is not."""
    xp, used, eps = problem.xp, problem.box.width > 0, np.finfo(best.x.dtype).eps
    same, damping = xp.eye(len(used), dtype=best.x.dtype), xp.full(1, 10 * eps, best.x.dtype)
    inverse = Quick.inverse_times(best.table, used[None], damping, same[None], xp)[0]
    variances, normal = xp.diag(inverse), xp.diag(best.table[0])[:-1]
    noise = best.table[0, -1, -1] / xp.maximum(problem.target.dof, 1)
    return xp.all((variances * noise < 0.25**2) & (variances * normal < 0.01 / eps))


def _doubt(problem: LeastSquares, best: Points, hits: Any, turns: Any) -> Any:
    """0 if there is none, ``_PASSING`` if another turn may end it, and else more."""
    xp, target, box, x = problem.xp, problem.target, problem.box, best.x[0]
    on_bound = xp.any(((x <= box.lower) | (x >= box.upper)) & (box.width > 0))
    # More parameters have more false minima, and a bound gathers descents.
    wanted = xp.clip(target.parameters, 4, 12) * (1 + on_bound.astype(x.dtype) / 2)
    values = problem.values(best.x)[0]
    # Where much of the data is left unexplained, a quite different curve may do better.
    level = target.by_point(target.level, xp)
    unexplained = best.cost[0] / target.cost(level + 0 * values, xp)
    # With few points, or little explained, such a curve may even fit by luck.
    by_luck = unexplained ** (target.dof / 2) > _LUCK
    majority = xp.where(by_luck, _MAJORITY * LANES * xp.minimum(turns, _TURNS), 0)
    wanted = xp.where(unexplained > _LOOSE, xp.maximum(wanted + LANES, majority), wanted)
    flawless = best.cost[0] <= (30 * np.finfo(x.dtype).eps) ** 2 * target.cost(0 * values, xp)
    sound = _is_determined(problem, best) & _looks_like_noise(target, values, xp)
    settled = ((hits >= wanted) & sound) | (flawless & xp.isfinite(best.cost[0]))
    # At about this rate enough descents will agree in time, and they cost less than a search.
    hopeful = (hits < wanted) & ((hits + 2) * _MOST_TURNS >= wanted * turns) & (turns < _MOST_TURNS)
    return xp.where(settled | ~target.valid, 0, xp.where(hopeful | (turns < _TURNS), _PASSING, 2))


def scouted(problem: LeastSquares, key: Any, starts: Any) -> Scouted:
    """The best point that it finds, and whether a global search should follow."""
    xp, target, space = problem.xp, problem.target, problem.space
    agreed = _AGREED / xp.maximum(target.count, 10) + 100 * np.finfo(space.dtype).eps

    def turn(state: tuple[Scouted, Any]) -> tuple[Scouted, Any]:
        old, table = state
        share = problem.uniform(key, old.turn, (_SAMPLES, space.dim)).astype(space.dtype)
        x = placed(share, (xp.arange(_SAMPLES) % 4 > 0)[:, None], space, xp)
        # The best of each group is found with no sort, and is less alike than the best of all.
        chosen = problem.costs(x).reshape(LANES, -1).argmin(axis=1)
        x = x.reshape(LANES, -1, space.dim)[xp.arange(LANES), chosen]
        if starts is not None:
            given = xp.concatenate([starts[: LANES // 2], x])[:LANES]
            x = xp.where(old.turn == 0, given, x)
        limits = _STEPS, agreed / 10, _HASTE
        found = descended(Quick, problem.probe, x, problem.box, limits, xp, problem.loop)
        first = found.points.cost.argmin()
        new, before = (part[first] for part in found.points), (old.x, old.cost, table)
        lower = found.points.cost[first] < old.cost
        best = Points(*(xp.where(lower, a, b)[None] for a, b in zip(new, before, strict=True)))
        level = best.cost[0] * (1 + agreed * (_JAGGED if problem.jagged else 1))
        hits = xp.where(old.cost <= level, old.hits, 0) + xp.sum(found.points.cost <= level)
        steps = found.steps.astype(space.dtype)
        each = LANES * (2 if problem.exact else 1 + space.dim)
        counts = old.nfev + _SAMPLES + each * steps, old.nit + steps, old.turn + 1
        doubt, hits = (
            xp.asarray(a, space.dtype) for a in (_doubt(problem, best, hits, old.turn + 1), hits)
        )
        return Scouted(best.x[0], best.cost[0], doubt, hits, *counts, found.points.x), best.table[0]

    zero, middle = xp.zeros((), space.dtype), space.low + space.width / 2
    blank = Scouted(
        middle, zero + np.inf, zero + _PASSING, zero, zero, zero, zero, xp.tile(middle, (LANES, 1))
    )
    start = blank, xp.zeros((space.dim + 1,) * 2, space.dtype)
    return problem.loop(lambda s: s[0].doubt == _PASSING, turn, start)[0]

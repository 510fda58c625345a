"""A quasi-Newton descent on differences, in a box and under constraints.

A gradient costs an evaluation for each variable, so a few more to search each line well pay.
"""

from typing import NamedTuple

import numpy as np

from jaxde.numerics.quadratic import aimed
from jaxde.planning.cube import Cube, Outcomes, Plan

_FIRST_STEP, _FAR = 0.2, 1.0
_TRIES = 8  # on one line
_BOLDNESS = 1e5  # BFGS corrects steps that are too long much sooner than short ones
_STALLS = 2
_LEAST, _MOST = 0.02, 4  # factors from one step on a line to the next
_NEAR = 1.35  # the factor within which a step counts as that to the line's minimum
_REPAIRS = 4


class _Slopes(NamedTuple):
    gradient: np.ndarray
    jacobian: np.ndarray


def _differences(cube: Cube, here: Outcomes, free: np.ndarray) -> Plan:
    finest = cube.finest(here.u) * (min(1e4, cube.eps**-0.4) if cube.digits is None else 1)
    step = np.minimum(np.maximum(0.1 * cube.eps**0.5, finest), 0.05)
    step = np.where(here.u + step <= cube.upper, step, -step)
    found = yield (here.u + np.diag(step))[free]
    steps = (found.u - here.u)[:, free].diagonal()
    count = len(here.residuals)
    rises = np.column_stack(
        [
            found.value - here.value,
            found.residuals[:, :count] - here.residuals[: found.residuals.shape[1]],
        ]
    )
    slopes = np.where(steps[:, None] != 0, rises / steps[:, None], 0)
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    return _Slopes(
        slopes[:, 0], np.pad(slopes[:, 1:].T, ((0, count + 1 - slopes.shape[1]), (0, 0)))
    )


def _step(
    hessian: np.ndarray, slopes: _Slopes, residuals: np.ndarray, room: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | None:
    """The minimum of the quadratic model under the linearised constraints, and their multipliers.

    It is Lawson and Hanson's least-distance problem, solved by non-negative least squares.
    """
    from scipy import linalg, optimize

    root, same = linalg.cholesky(hessian, lower=True), np.eye(len(hessian))
    newton = -linalg.cho_solve((root, True), slopes.gradient)
    rows = np.vstack([slopes.jacobian, same, -same])
    excess = rows @ newton + np.concatenate([residuals, -room[1], -room[0]])
    used = np.isfinite(excess) & rows.any(axis=1)
    prices = np.zeros(len(rows))
    if (excess[used] <= 0).all():
        return newton, prices[: len(residuals)]
    normals = linalg.solve_triangular(root, rows[used].T, lower=True)
    lengths = np.linalg.norm(normals, axis=0)
    scale = (excess[used] / lengths).max()
    system = np.vstack([-normals, excess[used] / scale]) / lengths
    weights = optimize.nnls(system, np.eye(len(system))[-1], maxiter=50 * len(lengths))[0]
    if (left := 1 - system[-1] @ weights) < 1e-12:
        return None
    prices[used] = weights * scale / (left * lengths)
    return newton - linalg.cho_solve((root, True), rows.T @ prices), prices[: len(residuals)]


def _aim(cube: Cube, here: Outcomes, jacobian: np.ndarray) -> np.ndarray:
    """The residuals to remove. Aiming a little inside lets the last points be feasible."""
    finest, lengths = cube.finest(here.u)[~cube.discrete], np.linalg.norm(jacobian, axis=1)
    margins = np.abs(jacobian) @ (finest + 1e-10) + 0.01 * np.maximum(here.residuals, 0)
    lengths = np.where(lengths > 0, lengths, 1)
    return lengths * aimed(
        here.residuals / lengths, margins / lengths, jacobian / lengths[:, None], np
    )


def _updated(hessian: np.ndarray, s: np.ndarray, y: np.ndarray) -> np.ndarray:
    """BFGS, with Powell's damping where the pair shows no positive curvature."""
    bent = hessian @ s
    if s @ y <= 1e-3 * (s @ bent):
        share = 0.8 * (s @ bent) / (s @ bent - s @ y)
        y = share * y + (1 - share) * bent
    return hessian + np.outer(y, y) / (s @ y) - np.outer(bent, bent) / (s @ bent)


def _merit(point: Outcomes, weights: np.ndarray) -> float:
    excess = np.nan_to_num(np.maximum(point.residuals, 0), posinf=0)[: len(weights)]
    return float(point.value + weights[: len(excess)] @ excess)


def _line(cube: Cube, here: Outcomes, way: np.ndarray, slope: float, weights: np.ndarray) -> Plan:
    """The best point that it finds along the way, or None."""
    level, step, best, lowest = _merit(here, weights), 1.0, None, 0.0
    for _ in range(_TRIES):
        there = (yield cube.clipped(here.u + step * way)[None]).rows(0)
        change = _merit(there, weights) - level
        bend = change - slope * step
        share = -slope * step / (2 * bend) if 0 < bend < np.inf else _MOST if bend <= 0 else 0.2
        if change < lowest:
            best, lowest = there, change
            if 1 / _NEAR < share < _NEAR or weights.any():
                break
        elif best is not None or change == 0:
            break
        step *= np.clip(share, _LEAST, _MOST if change < 0 else 0.5)
    return best


def _repaired(cube: Cube, here: Outcomes, slopes: _Slopes, free: np.ndarray) -> Plan:
    """The nearest feasible point, by Newton's steps. An equality is met only in the last digits."""
    level, same = slopes._replace(gradient=0 * slopes.gradient), np.eye(free.sum())
    for _ in range(_REPAIRS):
        if not 0 < here.violation < np.inf or len(here.residuals) != len(slopes.jacobian):
            break
        room = (here.u - cube.lower)[free], (cube.upper - here.u)[free]
        try:
            step = _step(same, level, _aim(cube, here, slopes.jacobian), room)
        except (np.linalg.LinAlgError, ValueError, RuntimeError):
            step = None
        if step is None:
            break
        way = np.zeros(cube.dim)
        way[free] = step[0]
        there = (yield cube.clipped(here.u + way)[None]).rows(0)
        if not there.violation < 0.5 * here.violation:
            break
        here = there
    return here


def descent(cube: Cube, here: Outcomes, lines: int, rival: float = np.inf) -> Plan:
    """From a measured point, along its real variables. It gives the point at which it ends.

    It gives up once it is too slow to reach a ``rival``'s value.
    """
    free, hessian, stalls = ~cube.discrete, None, 0
    if not (free.any() and np.isfinite(here.value)):
        return here
    slopes, weights = (yield from _differences(cube, here, free)), np.zeros(len(here.residuals))
    # An objective with few digits shows no change over so short a step.
    for line in range(lines * (np.mean(slopes.gradient != 0) > 0.3 or here.violation > 0)):
        if fresh := hessian is None:
            hessian = np.eye(free.sum()) * (np.linalg.norm(slopes.gradient) or 1) / _FIRST_STEP
        room = tuple(
            np.minimum(gap, _FAR)[free] for gap in (here.u - cube.lower, cube.upper - here.u)
        )
        aim = _aim(cube, here, slopes.jacobian)
        try:
            tried = (
                _step(hessian, slopes, np.minimum(aim, part * aim), room) for part in (1, 0.3, 0)
            )
            move, prices = next(filter(None, tried))
        except (np.linalg.LinAlgError, ValueError, RuntimeError, StopIteration):
            break
        weights, way = np.maximum(1.5 * prices, weights / 4 + prices), np.zeros(cube.dim)
        way[free], level = move, _merit(here, weights)
        slope = slopes.gradient @ move - (level - here.value)
        there = (yield from _line(cube, here, way, slope, weights)) if slope < 0 else None
        if there is None:
            break
        gain, lag = level - _merit(there, weights), max(there.value - rival, 0)
        stalls = stalls + 1 if gain <= max(1e3 * cube.eps * abs(level), 0.03 * lag) else 0
        if stalls >= _STALLS or line == lines - 1:
            here = there
            break
        later = yield from _differences(cube, there, free)
        change = later.gradient - slopes.gradient + prices @ (later.jacobian - slopes.jacobian)
        s = (there.u - here.u)[free]
        if fresh and s @ change > 0:
            hessian = np.eye(len(s)) * (s @ change) / (s @ s) / _BOLDNESS
        hessian = _updated(hessian, s, change)
        here, slopes = there, later
    return (yield from _repaired(cube, here, slopes, free))

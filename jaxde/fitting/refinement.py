"""From a good point to the very minimum, and what the Jacobian there says of the errors."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.fitting import slopes
from jaxde.fitting.curvature import Curvature, Walls
from jaxde.fitting.least_squares import LeastSquares
from jaxde.fitting.losses import Target
from jaxde.local.levenberg_marquardt import Careful, Points, descended

_RESCALINGS = 30  # at most, to the noise round the last fit
_SETTLED = 3e-3  # the relative change of that noise at which they end


class Refined(NamedTuple):
    """All in floats, so that a callback can return it."""

    x: Any
    values: Any
    unit: Any
    going: Any  # the steps ran out
    barred: Any  # the directions that active constraints take away
    curvature: Curvature
    too_steep: Any  # of each variable: the curvature understates its error
    cut: Any  # a solver fails close by
    errors: Any  # the relative error of each column of the Jacobian


def _is_contradicted(problem: LeastSquares, x: Any, columns: Any) -> Any:
    """Of each variable, whether short and long differences agree on other slopes than JAX's.

    JAX differentiates the steps of a solver, and those of a bisection have no slope.
    """
    xp, shares = problem.xp, np.array([[3e-4], [1e-2]], x.dtype)
    short, long = slopes.forward(problem.values, xp.tile(x, (2, 1)), shares, problem.box, xp)[1]
    size, scatter, miss = (
        xp.sum(xp.where(problem.target.present, a, 0) ** 2, axis=-1, keepdims=True) ** 0.5
        for a in (short, short - long, short - columns)
    )
    return (scatter < 0.05 * size) & (miss > 0.2 * size)


def _mended(problem: LeastSquares, x: Any) -> tuple[Any, Any]:
    """JAX's derivatives, and differences where they are wrong, or not finite, as for 0 ** p."""
    xp, box, (values, columns) = problem.xp, problem.box, problem.derivatives(x)
    present, usable = problem.target.present, xp.isfinite(columns)
    if problem.jagged:
        usable &= ~_is_contradicted(problem, x, columns)
    sound = usable | ~present | (box.width == 0)[:, None]

    def mend(_: object) -> tuple[Any, Any]:
        known = xp.abs(xp.where(usable, columns, 0)).max(axis=2)[0]
        reach = xp.abs(xp.where(present, values, 0)).max() / known
        reach = xp.fmin(xp.fmin(reach, box.width), xp.abs(x[0]) + 1e-3 * box.width)
        steps = float(np.finfo(x.dtype).eps) ** (1 / 3) * reach
        found = slopes.central(problem.values, x[0], steps, box, xp)
        return xp.array(False), xp.where(sound, columns, found)

    # A loop, because under `vmap` a branch would always be computed.
    return values, problem.loop(lambda both: both[0], mend, (~sound.all(), columns))[1]


class _Pass(NamedTuple):
    """The state between two descents."""

    done: Any
    x: Any
    unit: Any
    settled: Any  # the unit has hardly changed
    going: Any
    steps: Any  # of the differences
    errors: Any


def refined(problem: LeastSquares, most: int, x: Any, walls: Walls | None) -> Refined:
    """With at most so many steps in each pass."""
    xp, box, eps = problem.xp, problem.box, float(np.finfo(x.dtype).eps)
    rescales = problem.target.rescales

    def derivatives(x: Any, steps: Any) -> tuple[Any, Any]:
        if problem.exact:
            return _mended(problem, x)
        return problem.values(x), slopes.central(problem.values, x[0], steps, box, xp)[None]

    def rescaled(target: Target, x: Any, steps: Any) -> Target:
        if len(target.sizes) == 1:
            return target.rescaled(problem.values(x)[0], target.parameters[None], xp)
        values, columns = found = derivatives(x, steps)
        used = Curvature.at(problem, x, found, target).leverages(problem, columns[0], target)
        return target.rescaled(values[0], target.by_set(used, xp).sum(axis=1), xp)

    def again(old: _Pass) -> _Pass:
        target, steps, errors = problem.target.replace(unit=old.unit), old.steps, old.errors

        def present(x: Any) -> Any:
            return xp.where(target.present, problem.values(x) / target.scale(xp), 0)

        if not problem.exact:
            steps, errors = slopes.calibrated(present, old.x[0], box, xp, problem.loop)
            steps = xp.where(errors < slopes.USELESS, steps, 0)
        weighed = rescaled(target, old.x, steps) if rescales else target

        def probe(x: Any, wanted: Any) -> Points:
            return problem.points(Careful, x, derivatives(x, steps), weighed)

        found = descended(Careful, probe, old.x, box, (most, eps, 0), xp, problem.loop)
        settled = ~xp.any(xp.abs(weighed.unit - old.unit) > _SETTLED * old.unit)
        more = found.going[0], steps, errors
        return _Pass(old.done + 1, found.points.x, weighed.unit, settled, *more)

    def is_due(state: _Pass) -> Any:
        return (state.done < 2) | (~state.settled & (state.done < _RESCALINGS))

    last = _Pass(np.int32(0), x[None], problem.target.unit, np.False_, np.False_, 0 * x, 0 * x)
    last = again(last) if problem.exact and not rescales else problem.loop(is_due, again, last)

    x, target, barred = last.x[0], problem.target.replace(unit=last.unit), xp.zeros((), x.dtype)
    found = derivatives(last.x, last.steps)
    values, curvature = found[0][0], Curvature.at(problem, last.x, found, target)
    if walls is not None:
        curvature, barred = curvature.along(problem, walls, x, target.scatter(values, xp))
        target = target.replace(parameters=target.parameters - barred)
    too_steep, cut = curvature.flaws(problem, target, x, values)
    whole = Refined(
        x, values, last.unit, last.going, barred, curvature, too_steep, cut, last.errors
    )
    return jax.tree.map(lambda part: xp.asarray(part, x.dtype), whole)

"""From a good point to the very minimum, and what the Jacobian there says of the errors."""

from typing import Any, NamedTuple

import numpy as np

from jaxde.fitting import slopes
from jaxde.fitting.least_squares import LeastSquares
from jaxde.fitting.losses import Target
from jaxde.local.levenberg_marquardt import Careful, Points, descended

_RESCALINGS = 5  # of a robust loss, to the noise round the last fit


class Refined(NamedTuple):
    """All in floats, so that a callback can return it."""

    x: Any
    values: Any
    unit: Any
    going: Any  # the steps ran out
    inside: Any  # of each variable: it is free, and not on a bound
    singular: Any  # the singular values of the Jacobian of those, with columns of length 1,
    axes: Any  # its right singular vectors,
    lengths: Any  # and the lengths that its columns had, in units of the box
    errors: Any  # the relative error of each column


def _mended(problem: LeastSquares, x: Any) -> tuple[Any, Any]:
    """JAX's derivatives, and differences where they are not finite, as those of 0 ** p are not."""
    xp, box, (values, columns) = problem.xp, problem.box, problem.derivatives(x)
    sound = xp.isfinite(columns) | ~problem.target.present | (box.width == 0)[:, None]

    def mend(_: object) -> tuple[Any, Any]:
        known = xp.abs(xp.where(xp.isfinite(columns), columns, 0)).max(axis=2)[0]
        reach = xp.abs(xp.where(problem.target.present, values, 0)).max() / known
        reach = xp.fmin(xp.fmin(reach, box.width), xp.abs(x[0]) + 1e-3 * box.width)
        steps = float(np.finfo(x.dtype).eps) ** (1 / 3) * reach
        found = slopes.central(problem.values, x[0], steps, box, xp)
        return xp.array(False), xp.where(sound, columns, found)

    # A loop, because under `vmap` a branch would always be computed.
    return values, problem.loop(lambda both: both[0], mend, (~sound.all(), columns))[1]


def refined(problem: LeastSquares, x: Any, most: int) -> Refined:
    """With at most so many steps in each pass."""
    xp, box, eps = problem.xp, problem.box, float(np.finfo(x.dtype).eps)
    rescales = problem.target.is_robust and not problem.target.absolute

    def present(x: Any) -> Any:
        return xp.where(problem.target.present, problem.values(x) / problem.target.sigma, 0)

    def derivatives(x: Any, steps: Any) -> tuple[Any, Any]:
        if problem.exact:
            return _mended(problem, x)
        return problem.values(x), slopes.central(problem.values, x[0], steps, box, xp)[None]

    def again(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, unit, _, steps, errors = state
        target: Target = problem.target.replace(unit=unit)
        if rescales:
            target = target.rescaled(problem.values(x)[0], xp)
        if not problem.exact:
            steps, errors = slopes.calibrated(present, x[0], box, xp, problem.loop)
            steps = xp.where(errors < slopes.USELESS, steps, 0)

        def probe(x: Any, wanted: Any) -> Points:
            return problem.points(Careful, x, derivatives(x, steps), target)

        found = descended(Careful, probe, x, box, (most, eps, 0), xp, problem.loop)
        return count + 1, found.points.x, target.unit, found.going[0], steps, errors

    passes = _RESCALINGS if rescales else 1 if problem.exact else 2
    state: Any = np.int32(0), x[None], problem.target.unit, np.False_, 0 * x, 0 * x
    state = again(state) if passes == 1 else problem.loop(lambda s: s[0] < passes, again, state)
    _, x, unit, going, steps, errors = state

    found = derivatives(x, steps)
    table = problem.points(Careful, x, found, problem.target.replace(unit=unit), robust=False).table
    near = xp.minimum(10 * eps * xp.abs(x), 1e-3 * box.width)
    inside = (box.width > 0) & (x - box.lower > near) & (box.upper - x > near)
    parts = x, found[0], unit[None], going[None], inside, *Careful.decomposed(table, inside, xp)[1:]
    return Refined(*(xp.asarray(part[0], x.dtype) for part in (*parts, errors[None])))

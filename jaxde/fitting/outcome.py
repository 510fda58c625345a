"""From the last stage of a fit to its ``Fit``, in NumPy or inside JAX."""

from typing import Any

import jax
import numpy as np

from jaxde.core.result import Result
from jaxde.fitting import abscissae
from jaxde.fitting.cautions import cautions, is_limited
from jaxde.fitting.data import sets_of
from jaxde.fitting.errors import Errors
from jaxde.fitting.losses import Target
from jaxde.fitting.models import Model
from jaxde.fitting.propagation import Curve
from jaxde.fitting.refinement import Refined
from jaxde.fitting.result import Fit
from jaxde.local.levenberg_marquardt import Box


@np.errstate(all="ignore")
def outcome(
    model: Model,
    target: Target,
    held: Any,
    found: Refined,
    result: Result,
    constrained: bool,
    xp: Any,
) -> Fit:
    """A fit that has failed is NaN throughout."""
    (space, structure, *_), data = model.domain, model.data
    target = jax.lax.stop_gradient(target) if xp is not np else target
    target = target.replace(unit=found.unit, parameters=target.parameters - found.barred)
    box, logs = Box.of(space, held, xp), structure.marks(lambda kind: kind.log)
    exact = not model.on_host and model.exact
    errors = Errors.of(found, target.scatter(found.values, xp), box, logs, exact, xp)
    own = xp.where(logs, xp.exp(xp.where(logs, found.x, 0)), found.x), errors.own(xp)[0]
    blur = abscissae.blur(data.x, space.dtype)
    heeded = cautions(found, errors, target, blur, own, not constrained, xp)
    limited = is_limited(found, errors, target, blur, own, xp)
    errors = errors._replace(
        units=xp.where(heeded.failed, 0, errors.units).astype(errors.units.dtype),
        # Slopes that are too rough cannot show that the data leave something open, either.
        spreads=xp.where(heeded.rough & (errors.spreads == np.inf), 0, errors.spreads),
        on_bound=errors.on_bound & ~heeded.failed,
        unknown=errors.unknown | heeded.unfinished | heeded.rough | heeded.cut,
    )
    stderr, _, covariance = errors.own(xp)
    residuals = xp.where(heeded.failed, np.nan, target.unscaled().residuals(found.values, xp))
    discrete = structure.marks(lambda kind: kind.integral)
    if not all(map(data.is_plain, names := sets_of(data.y))):
        data = data._replace(x=None)
    elif isinstance(data.x, dict):
        data = data._replace(x={name: data.x[name] for name in names})
    curve, numbers = Curve.of(model.fun, model.args)
    return Fit(
        structure.shown(xp.where(heeded.failed & ~discrete, np.nan, found.x)),
        structure.each(stderr),
        covariance,
        data.shaped(residuals, xp),
        xp.asarray(xp.sum(residuals**2)),
        result.replace(success=result.success & ~(heeded.failed | heeded.unfinished | heeded.cut)),
        limited & ~heeded.failed,
        data,
        curve,
        errors,
        heeded,
        xp.asarray(target.dof, np.int32),
        numbers,
        target.loss,
    )

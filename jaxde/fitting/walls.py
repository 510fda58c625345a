"""A fit's constraints at its parameters, to first order."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.evaluate.evaluator import Evaluator
from jaxde.fitting import slopes
from jaxde.fitting.curvature import Walls
from jaxde.local.levenberg_marquardt import Box

_violations = jax.jit(Evaluator.violations)


def walls_at(rules: Evaluator, x: Any, box: Box, xp: Any) -> Walls:
    """By differences, which serve host functions too. ``rules`` holds the constraints."""
    rules, x, box = (rules, x, box) if xp is np else jax.lax.stop_gradient((rules, x, box))

    def residuals(points: Any) -> Any:
        outside = rules.hosted and rules.hosted.padded(points, xp.int32(len(points)))
        return xp.asarray(_violations(rules.replace(hosted=None), points, outside)[1])

    reach = xp.minimum(xp.abs(x) + 1e-3 * box.width, box.width)
    steps = float(np.finfo(x.dtype).eps) ** (1 / 3) * reach
    with np.errstate(all="ignore"):
        slack, normals = -residuals(x[None])[0], slopes.central(residuals, x, steps, box, xp).T
    if rules.hosted is not None and xp is not jnp:
        rules.hosted.close()
    return Walls(slack, xp.where(xp.isfinite(normals), normals, 0))

"""The reasons why a fit's error bars may not be trusted."""

from typing import Any, NamedTuple

import numpy as np

from jaxde.fitting.errors import Errors
from jaxde.fitting.losses import Target
from jaxde.fitting.refinement import Refined
from jaxde.fitting.slopes import USELESS

_DIGITS = 1e-4  # the relative error from which rounding is said to limit a result

LIMITED = (
    "float32 limits the precision of this fit. Turn on float64 with "
    'jax.config.update("jax_enable_x64", True), and give no float32 bounds'
)


class Cautions(NamedTuple):
    """Whether each one applies."""

    failed: Any
    unfinished: Any
    rough: Any
    uneven: Any
    constrained: Any

    def texts(self) -> list[str]:
        """The warnings that apply, in words."""
        return [text for text, applies in zip(_TEXTS, self, strict=True) if applies]


_TEXTS = Cautions(
    "The fit failed: the model gave no finite loss within the bounds, or the data are not valid",
    "The last steps ran out before the minimum, so values and errors are rough: narrow the bounds",
    "The model is too noisy or uneven for its slopes to be measured, so the errors are rough: "
    "compute it with more digits",
    "The data sets scatter differently, and the errors assume that they are alike: give sigma",
    "The errors take no account of the constraints",
)


def _is_uneven(target: Target, residuals: Any, xp: Any) -> Any:
    """Whether some set's noise is clearly another than that of all."""
    if target.absolute or len(target.sizes) == 1:
        return xp.array(False)
    squares = xp.minimum(residuals**2, 9) if target.is_robust else residuals**2
    ends = np.cumsum(target.sizes)[:-1]
    sums, counts = (
        xp.stack([a.sum() for a in xp.split(b, ends)]) for b in (squares, target.present)
    )
    counts = counts.astype(sums.dtype)
    ratios = xp.abs(xp.log(sums / counts / (sums.sum() / counts.sum())))
    spare = counts - target.parameters
    return xp.any((spare > 2) & (ratios > xp.maximum(4 * xp.sqrt(2 / xp.maximum(spare, 1)), 0.5)))


def cautions(
    found: Refined, errors: Errors, target: Target, constrained: bool, xp: Any
) -> Cautions:
    """Warnings about the fit's standard errors."""
    failed = ~(target.valid & xp.isfinite(target.cost(found.values, xp)))
    useless = xp.any((found.errors >= USELESS) & (found.inside > 0))
    rough = useless | (errors.accuracy * errors.condition > 0.02)
    rough |= (errors.accuracy > 1e-3) & xp.any(errors.along(xp.diag(found.inside), xp) == np.inf)
    unfinished = (found.going > 0) & (not constrained)
    others = (
        unfinished,
        rough & found.errors.any(),
        _is_uneven(target, target.residuals(found.values, xp), xp),
    )
    return Cautions(failed, *(a & ~failed for a in (*others, xp.array(constrained))))


def is_limited(found: Refined, errors: Errors, target: Target, blur: Any, own: Any, xp: Any) -> Any:
    """Whether float32 matters. ``own`` holds the parameters' values and errors."""
    if found.x.dtype != np.float32:
        return xp.array(False)
    (value, stderr), (eps, tiny) = own, (np.finfo(np.float32).eps, np.finfo(np.float32).tiny)
    noise = xp.sqrt(xp.sum(target.residuals(found.values, xp) ** 2))
    signal = target.y * target.weighted(found.values, xp, robust=False)[1]
    signal = xp.where(target.y == 0, 0, signal)
    centred = xp.where(target.present, signal - signal.sum() / target.count, 0)
    sizes = xp.append(stderr, noise * target.unit)  # whose squares the result holds
    reasons = [
        eps * xp.sqrt(xp.sum(signal**2)) > _DIGITS * noise,  # the digits of y
        blur * xp.sqrt(xp.sum(centred**2)) > 10 * _DIGITS * noise,  # of x
        xp.any(eps * xp.abs(value) > 0.05 * stderr),  # of the parameters
        xp.any(errors.on_bound & (eps * xp.abs(value) > 1e-3 * errors.room.sum(axis=0))),
        eps * errors.condition > _DIGITS,
        xp.any((sizes < tiny**0.5 * 100) | (sizes > tiny**-0.5)),
    ]
    return xp.stack(reasons).any()

"""The reasons why a fit has no errors, or no result."""

from typing import Any, NamedTuple

import numpy as np

from jaxde.fitting.errors import Errors
from jaxde.fitting.losses import Target
from jaxde.fitting.refinement import Refined
from jaxde.fitting.slopes import USELESS

_DIGITS = 1e-4  # the relative error from which rounding is said to limit a result

_X64 = 'Fit outside jit, or turn on float64 with jax.config.update("jax_enable_x64", True)'
LIMITED = f"float32 limits the last digits of this fit. {_X64}"


class Cautions(NamedTuple):
    """Whether each one applies."""

    invalid: Any
    lost: Any
    unfinished: Any
    rough: Any
    cut: Any

    @property
    def failed(self) -> Any:
        """Whether there is no result."""
        return self.invalid | self.lost

    def texts(self) -> list[str]:
        """Those that apply, in words. A solver that fails causes the others."""
        if self.cut:
            return [_TEXTS.cut]
        return [text for text, applies in zip(_TEXTS, self, strict=True) if applies]


_TEXTS = Cautions(
    "The fit failed: the model gave no finite loss within the bounds, or the data are not valid",
    f"The fit failed: float32 cannot hold the data or the parameters. {_X64}",
    "The last steps ran out before the minimum, so there is no success and there are no errors: "
    "narrow the bounds",
    "The model is too noisy or uneven for its slopes to be measured, so there are no errors: "
    "compute it with more digits",
    "The model's solver fails at or beside this fit, and a better one may lie beyond, so there is "
    "no success and there are no errors: allow it more steps, as with diffrax's max_steps",
)


def _is_lost(found: Refined, errors: Errors, target: Target, blur: Any, own: Any, xp: Any) -> Any:
    """Whether rounding to float32 takes the place of the noise, and hides what the data show."""
    if found.x.dtype != np.float32:
        return xp.array(False)
    (value, stderr), eps, values = own, np.finfo(np.float32).eps, found.values
    level, scatter = target.by_point(target.level, xp), target.scatter(values, xp)
    weights, rounding = target.weighted(values, xp, robust=False)[1], target.rounding(values, xp)
    shown = xp.where(target.present, (values - level) * weights, 0)
    shown = xp.sqrt(xp.sum(shown**2) / target.count)
    varies = xp.any(target.present & (target.y != target.y[target.present.argmax()]))
    noise = xp.where(scatter < np.inf, scatter, 0)  # which includes what rounding does
    reasons = [
        varies & (rounding > 0.2 * noise) & (rounding > 1e-3 * shown),  # the digits of y
        (blur * shown > 0.1 * noise) & (blur > 1e-3),  # of x
        xp.any(eps * xp.abs(value) > xp.maximum(stderr, 1e-3 * errors.room.sum(axis=0))),
    ]
    return xp.stack(reasons).any()


def cautions(
    found: Refined, errors: Errors, target: Target, blur: Any, own: Any, refined: bool, xp: Any
) -> Cautions:
    """``own`` holds the parameters' values and errors, and ``refined`` says that steps were due."""
    invalid = ~(target.valid & xp.isfinite(target.cost(found.values, xp)))
    lost, inside = _is_lost(found, errors, target, blur, own, xp), found.curvature.inside
    useless = xp.any((found.errors >= USELESS) & (inside > 0))
    rough = useless | (errors.accuracy * errors.condition > 0.1)
    rough |= (errors.accuracy > 1e-3) & xp.any(errors.along(xp.diag(inside), xp) == np.inf)
    has_result = ~(invalid | lost)
    return Cautions(
        invalid=invalid,
        lost=lost & ~invalid,
        unfinished=(found.going > 0) & refined & has_result,
        rough=rough & found.errors.any() & has_result,
        cut=(found.cut > 0) & target.valid,
    )


def is_limited(found: Refined, errors: Errors, target: Target, blur: Any, own: Any, xp: Any) -> Any:
    """Whether float32 matters. ``own`` holds the parameters' values and errors."""
    if found.x.dtype != np.float32:
        return xp.array(False)
    (value, stderr), (eps, tiny) = own, (np.finfo(np.float32).eps, np.finfo(np.float32).tiny)
    noise = xp.sqrt(xp.sum(target.residuals(found.values, xp) ** 2))
    signal = target.y * target.weighted(found.values, xp, robust=False)[1]
    signal = xp.where(target.y == 0, 0, signal)
    centred = xp.where(target.present, signal - signal.sum() / target.count, 0)
    sizes = xp.append(stderr, noise * target.unit.max())  # whose squares the result holds
    reasons = [
        eps * xp.sqrt(xp.sum(signal**2)) > _DIGITS * noise,  # the digits of y
        blur * xp.sqrt(xp.sum(centred**2)) > 10 * _DIGITS * noise,  # of x
        xp.any(eps * xp.abs(value) > 0.05 * stderr),  # of the parameters
        xp.any(errors.on_bound & (eps * xp.abs(value) > 1e-3 * errors.room.sum(axis=0))),
        eps * errors.condition > _DIGITS,
        xp.any((sizes < tiny**0.5 * 100) | (sizes > tiny**-0.5)),
    ]
    return xp.stack(reasons).any()

"""What a fit minimises, as a function of the model's values. It works in JAX and in NumPy."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxde.core.pytrees import Struct, static
from jaxde.fitting import scales
from jaxde.fitting.data import Data, are_counts, real_parts, sets_of

# For a squared residual z: the loss, its slope, and the slope of residual times slope.
_ROBUST: dict[str, Callable[[Any, Any], tuple[Any, Any, Any]]] = {
    "soft_l1": lambda z, xp: (2 * z / (xp.sqrt(1 + z) + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "huber": lambda z, xp: (
        xp.where(z <= 1, z, 2 * (size := xp.sqrt(xp.maximum(z, 1))) - 1),
        1 / size,
        z <= 1,
    ),
    "cauchy": lambda z, xp: (xp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) / (1 + z)),
}
LOSSES = "linear", *_ROBUST, "poisson"
# From so many scales on, a loss grows with the logarithm, and later not at all. Otherwise a fill
# value, such as 1e20, would leave no digits for the other points.
_WILD, _WILDEST = 1e3, 1e15
_FEWEST = 4  # points, from which a data set shows its own noise


def _robustly(loss: str, misses: Any, xp: Any) -> tuple[Any, Any, Any]:
    """What ``_ROBUST`` gives, with wild misses tempered."""
    z = misses**2
    value, slope, bend = _ROBUST[loss](xp.minimum(z, _WILD**2), xp)
    beyond = xp.maximum(z / _WILD**2, 1)
    return value + slope * _WILD**2 * xp.log(beyond), slope / beyond, bend


class Target(Struct):
    """The measurements as one vector. Residuals are in units of ``scale``."""

    y: Any
    sigma: Any
    present: Any
    order: Any  # in which neighbours follow each other
    # These three have an entry for each data set, or with sigma one for all.
    unit: Any  # the noise if that is estimated, and else a size that keeps squares safe
    level: Any  # of the measurements
    step: Any  # to which they were rounded
    parameters: Any
    valid: Any
    loss: str = static()
    absolute: bool = static()  # the data say how uncertain they are
    sizes: tuple[int, ...] = static()  # of the data sets

    @classmethod
    def of(cls, data: Data, loss: str, parameters: int, dtype: np.dtype, xp: Any) -> Self:
        """With ``valid`` false for what the checks would refuse."""
        sets, absolute = sets_of(data.y), data.sigma is not None or loss == "poisson"
        present = data.joined(lambda _, y: ~xp.isnan(y), xp)
        y = xp.where(present, xp.concatenate([real_parts(y, xp) for y in sets.values()]), 0)
        sigma = xp.ones((), dtype)
        if data.sigma is not None:
            sigma = xp.where(present, data.joined(lambda name, _: data.sigma_of(name), xp), 1)
        sound = xp.isfinite(y + sigma) & (sigma > 0) & (loss != "poisson" or are_counts(y, xp))
        valid = sound.all() & (present.sum() >= max(1, parameters))
        orders = [
            start + (xp.argsort(data.x_of(name)) if plain else xp.arange(size))
            for name, size, start in zip(
                sets, data.sizes, np.cumsum([0, *data.sizes]), strict=False
            )
            for plain in [data.is_plain(name) and not xp.iscomplexobj(sets[name])]
        ]
        order, top = xp.concatenate(orders).astype(np.int32), xp.abs(y).max()
        unit = 1 if absolute else 2.0 ** xp.round(xp.log2(xp.where(top > 0, top, 1)))
        y, sigma, count = (xp.asarray(a, dtype) for a in (y, sigma, parameters))
        unit, level, step = (xp.asarray(a, dtype)[None] for a in (unit, y.sum() / present.sum(), 0))
        sizes = (len(y),) if absolute else data.sizes
        target = cls(
            y, sigma, present, order, unit, level, step, count, valid, loss, absolute, sizes
        )
        return target._with_first_scales(xp) if target.is_robust or target.rescales else target

    def _with_first_scales(self, xp: Any) -> Self:
        y, present = self.by_set(self.y[self.order], xp), self.by_set(self.present[self.order], xp)
        level = scales.median(y, present, xp).astype(y.dtype)
        if not self.rescales:
            return self.replace(level=level)
        step = scales.resolution(y, present, level, xp) if self.is_robust else 0 * level
        unit = scales.roughness(y, present, level, xp).astype(y.dtype)
        return self.replace(unit=self._pooled(unit, xp), level=level, step=step)

    def by_set(self, values: Any, xp: Any) -> Any:
        """A row for each data set, filled up with zeros."""
        if len(self.sizes) == 1:
            return values[None]
        places, sizes = np.arange(max(self.sizes)), np.array(self.sizes)[:, None]
        index = np.cumsum(sizes, axis=0) - sizes + places
        return xp.append(values, xp.zeros(1, values.dtype))[np.where(places < sizes, index, -1)]

    def by_point(self, values: Any, xp: Any) -> Any:
        """An entry for each point, from one for each data set."""
        sets = np.arange(len(self.sizes))
        return values[0] if len(sets) == 1 else values[np.repeat(sets, self.sizes)]

    def _pooled(self, unit: Any, xp: Any) -> Any:
        """A set of too few points takes the mean variance of the others, or of all."""
        counts = self.by_set(self.present, xp).sum(axis=1).astype(unit.dtype)
        shown, top = counts >= _FEWEST, unit.max()
        weights = xp.where(shown | ~shown.any(), counts, 0)
        return xp.where(
            shown, unit, top * xp.sqrt(xp.average((unit / top) ** 2, 0, weights + 1e-30))
        )

    def scale(self, xp: Any) -> Any:
        """The unit of each residual."""
        return self.sigma * self.by_point(self.unit, xp)

    def unscaled(self) -> Self:
        """With residuals in the user's own units, or in those of sigma."""
        return self.replace(unit=np.ones(len(self.sizes), self.y.dtype))

    @property
    def rescales(self) -> bool:
        """Whether the fit depends on the size of the noise, which it must then estimate."""
        return not self.absolute and (self.is_robust or len(self.sizes) > 1)

    @property
    def is_robust(self) -> bool:
        """Whether outliers are expected."""
        return self.loss in _ROBUST

    @property
    def count(self) -> Any:
        """The numbers that are present."""
        return self.present.sum().astype(self.y.dtype)

    @property
    def dof(self) -> Any:
        """The degrees of freedom."""
        return self.count - self.parameters

    def _misses(self, values: Any, xp: Any) -> Any:
        return xp.where(self.present, values - self.y, 0) / self.scale(xp)

    def _tame_misses(self, values: Any, xp: Any) -> Any:
        misses = self._misses(values, xp)
        if not self.is_robust:
            return misses
        return xp.where(xp.isinf(values), misses, xp.clip(misses, -_WILDEST, _WILDEST))

    def _deviances(self, values: Any, xp: Any) -> Any:
        y, mean = self.y, xp.where(self.present, values, 0)
        ratio = xp.maximum(mean, np.finfo(y.dtype).tiny ** 0.5) / xp.where(y > 0, y, 1)
        each = xp.where(y > 0, y * (ratio - 1 - xp.log(ratio)), mean)
        return xp.where(mean < 0, np.inf, 2 * xp.maximum(each, 0))

    def residuals(self, values: Any, xp: Any) -> Any:
        """The residuals. For counts, their squares add up to the deviance."""
        misses = self._misses(values, xp)
        if self.loss != "poisson":
            return misses
        return xp.sign(misses) * xp.sqrt(self._deviances(values, xp))

    def cost(self, values: Any, xp: Any) -> Any:
        """The loss of each row of values."""
        if self.loss == "poisson":
            return self._deviances(values, xp).sum(axis=-1)
        misses = self._tame_misses(values, xp)
        return (_robustly(self.loss, misses, xp)[0] if self.is_robust else misses**2).sum(axis=-1)

    def weighted(self, values: Any, xp: Any, robust: bool = True) -> tuple[Any, Any]:
        """Residuals, and factors on the Jacobian's rows, for a least-squares step on the loss."""
        misses, root = self._tame_misses(values, xp), xp.ones_like(values)
        if self.loss == "poisson":
            root = xp.maximum(values, np.finfo(values.dtype).tiny ** 0.5) ** -0.5
        elif self.is_robust and robust:
            root = xp.sqrt(_robustly(self.loss, misses, xp)[1])
        root = xp.where(self.present, root, 0)
        return root * misses, root / self.scale(xp)

    def rescaled(self, values: Any, fitted: Any, xp: Any) -> Self:
        """With the noise round these values as its unit. Each set has used so many parameters."""
        present, eps = self.by_set(self.present, xp), float(np.finfo(values.dtype).eps)
        misses, curve = (
            self.by_set(xp.where(self.present, a, 0), xp) for a in (values - self.y, values)
        )
        reach = xp.where(present, xp.abs(curve - self.level[:, None]), 0)
        least = eps * xp.abs(curve).max(axis=1)
        if self.is_robust:
            noise = scales.robust(misses, reach, present, fitted, self.step, xp)
        else:
            spare = xp.maximum(present.sum(axis=1).astype(values.dtype) - fitted, 0.5)
            noise = self.unit * xp.sqrt(xp.sum((misses / self.unit[:, None]) ** 2, axis=1) / spare)
        if len(self.sizes) > 1:  # or an exact set would leave no digits for the others
            least += eps**0.5 * scales.median(reach, present, xp)
        noise = xp.maximum(noise, least)
        return self.replace(unit=self._pooled(xp.where(noise > 0, noise, self.unit), xp))

    def rounding(self, values: Any, xp: Any) -> Any:
        """The scatter that the rounding of these values causes by itself."""
        sizes = xp.where(self.present, values * self.weighted(values, xp, robust=False)[1], 0)
        return xp.sqrt(xp.sum((np.finfo(values.dtype).eps / 4 * sizes) ** 2) / self.count)

    def scatter(self, values: Any, xp: Any) -> Any:
        """The factor on the errors that follow from the Jacobian alone."""
        return xp.maximum(self._scatter(values, xp), self.rounding(values, xp))

    def _scatter(self, values: Any, xp: Any) -> Any:
        misses, dof = self._tame_misses(values, xp), xp.maximum(self.dof, 1)
        if not self.is_robust:
            found = xp.sqrt(xp.sum(misses**2) / dof)
            return xp.ones_like(found) if self.absolute else xp.where(self.dof > 0, found, np.inf)
        # Huber's formula, with his correction for few points (Robust Statistics, section 7.6).
        _, slope, bend = _robustly(self.loss, misses, xp)
        bend, n = xp.where(self.present, bend, 0).astype(misses.dtype), self.count
        mean = bend.sum() / n
        few = 1 + self.parameters / n * ((bend**2).sum() / n / mean**2 - 1)
        found = few * xp.sqrt(xp.sum((slope * misses) ** 2) / dof) / mean
        return xp.where((self.dof > 0) & (mean > 0), found, np.inf)

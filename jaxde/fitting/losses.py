"""What a fit minimises, as a function of the model's values. It works in JAX and in NumPy."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxde.core.pytrees import Struct, static
from jaxde.fitting.data import Data, real_parts, sets_of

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
_QUARTILE = 0.6745  # the median size of a standard normal number


def _typical(sizes: Any, counted: Any, fitted: Any, xp: Any) -> Any:
    """The standard deviation that their median implies, if so many were fitted to be small."""
    middle = xp.clip((counted.sum() - 1 + fitted) / 2, 0, xp.maximum(counted.sum() - 1, 0))
    ranked = xp.sort(xp.where(counted, xp.abs(sizes), np.inf))
    two = (ranked[side(middle).astype(np.int32)] for side in (xp.floor, xp.ceil))
    return sum(two) / (2 * _QUARTILE)


class Target(Struct):
    """The measurements as one vector. Residuals are in units of ``sigma * unit``."""

    y: Any
    sigma: Any
    present: Any
    order: Any  # in which neighbours follow each other
    unit: Any  # without sigma: the noise for a robust loss, and else a size that keeps squares safe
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
        sound = xp.isfinite(y + sigma) & (sigma > 0) & ((y >= 0) | (loss != "poisson"))
        valid = sound.all() & (present.sum() >= max(1, parameters))
        orders = [
            start + (xp.argsort(data.x_of(name)) if plain else xp.arange(size))
            for name, size, start in zip(
                sets, data.sizes, np.cumsum([0, *data.sizes]), strict=False
            )
            for plain in [data.is_plain(name) and not xp.iscomplexobj(sets[name])]
        ]
        order = xp.concatenate(orders).astype(np.int32)
        top = xp.abs(y).max()
        unit = 1 if absolute else 2.0 ** xp.round(xp.log2(xp.where(top > 0, top, 1)))
        if loss in _ROBUST and not absolute and len(y) > 2:
            # Before there is a fit, the data's own roughness stands for the noise.
            a, there = y[order], present[order]
            bends, counted = a[2:] - 2 * a[1:-1] + a[:-2], there[2:] & there[1:-1] & there[:-2]
            unit = xp.clip(_typical(bends, counted, 0, xp) / 6**0.5, 1e-3 * unit, unit)
        y, sigma, unit, count = (xp.asarray(a, dtype) for a in (y, sigma, unit, parameters))
        return cls(y, sigma, present, order, unit, count, valid, loss, absolute, data.sizes)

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
        return xp.where(self.present, values - self.y, 0) / (self.sigma * self.unit)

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
        z = self._misses(values, xp) ** 2
        return (_ROBUST[self.loss](z, xp)[0] if self.is_robust else z).sum(axis=-1)

    def weighted(self, values: Any, xp: Any, robust: bool = True) -> tuple[Any, Any]:
        """Residuals, and factors on the Jacobian's rows, for a least-squares step on the loss."""
        misses, root = self._misses(values, xp), xp.ones_like(values)
        if self.loss == "poisson":
            root = xp.maximum(values, np.finfo(values.dtype).tiny ** 0.5) ** -0.5
        elif self.is_robust and robust:
            root = xp.sqrt(_ROBUST[self.loss](misses**2, xp)[1])
        root = xp.where(self.present, root, 0)
        return root * misses, root / (self.sigma * self.unit)

    def rescaled(self, values: Any, xp: Any) -> Self:
        """With the noise round these values as its unit."""
        noise = _typical(values - self.y, self.present, self.parameters, xp)
        least = np.finfo(values.dtype).eps * xp.abs(self.y).max()
        return self.replace(unit=xp.where(noise + least > 0, noise + least, self.unit))

    def scatter(self, values: Any, xp: Any) -> Any:
        """The factor on the errors that follow from the Jacobian alone."""
        misses, dof = self._misses(values, xp), xp.maximum(self.dof, 1)
        if not self.is_robust:
            found = xp.sqrt(xp.sum(misses**2) / dof)
            return xp.ones_like(found) if self.absolute else xp.where(self.dof > 0, found, np.inf)
        # Huber's formula, with his correction for few points (Robust Statistics, section 7.6).
        _, slope, bend = _ROBUST[self.loss](misses**2, xp)
        bend, n = xp.where(self.present, bend, 0).astype(misses.dtype), self.count
        mean = bend.sum() / n
        few = 1 + self.parameters / n * ((bend**2).sum() / n / mean**2 - 1)
        found = few * xp.sqrt(xp.sum((slope * misses) ** 2) / dof) / mean
        return xp.where((self.dof > 0) & (mean > 0), found, np.inf)

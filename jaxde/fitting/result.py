"""What a fit returns."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.tracing import is_caused_by_tracer, is_traced
from jaxde.core import keeping, plots
from jaxde.core.pytrees import Struct, leaves_in_order, static
from jaxde.core.result import Result
from jaxde.evaluate.host.function import Host
from jaxde.fitting import abscissae, table
from jaxde.fitting.cautions import Cautions
from jaxde.fitting.data import Data, sets_of
from jaxde.fitting.errors import Errors
from jaxde.fitting.propagation import Curve, Propagation


class Fit(Struct):
    """The answer of ``jaxde.fit``. Printed, it is a table of values and errors, with any caution.

    Attributes:
        params: the best parameters, in the structure of the bounds.
        stderr: their standard errors. NaN for a variable that is fixed, discrete, on a bound or at
            a kink, and infinite for one that the data cannot determine.
        covariance: a matrix over the flattened parameters, in the order of ``names``.
        residuals: ``(model - y) / sigma``, shaped like ``y``, and NaN where that is. For counts
            they are those of the deviance.
        rss: their sum of squares.
        result: that of the search, which the last steps start from. Its ``success`` is false if
            the fit failed.
        limited: whether float32 limits the last digits, as it may inside ``jit``.

    >>> line = lambda p, x: p["slope"] * x
    >>> found = jaxde.fit(line, [1, 2, 3], [2.1, 3.9, 6.0], {"slope": (0, 9)})
    >>> round(float(found.params["slope"]), 3), round(float(found.stderr["slope"]), 3)
    (1.993, 0.026)
    """

    params: Any
    stderr: Any
    covariance: Array
    residuals: Any
    rss: Array
    result: Result
    limited: Array
    _data: Data  # its x is None unless that is one number for each point
    _model: Curve = static()
    _errors: Errors
    _cautions: Cautions
    _dof: Array
    _args: Any  # the numbers among the model's
    _loss: str = static()

    @property
    def _xp(self) -> Any:
        return jnp if isinstance(self.rss, jax.Array) else np

    @property
    def names(self) -> list[str]:
        """The names of the rows of ``covariance`` and ``correlation``; a dict's are sorted."""
        return [row[0] for row in table.parameters(self.params, self.stderr, np.ndim(self.rss))]

    @property
    def correlation(self) -> Array:
        """The correlations of the parameters; NaN for one whose error is not finite."""
        with np.errstate(all="ignore"):
            return self._each(lambda fit: fit._errors.own(fit._xp)[1])

    @property
    def dof(self) -> Array:
        """The degrees of freedom: the points, less the free parameters, plus active constraints."""
        return self._dof

    @property
    def reduced_chi2(self) -> Array:
        """``rss / dof``. With the right model and the right ``sigma`` it is near 1."""
        return self.rss / self._xp.where(self.dof > 0, self.dof, np.nan).astype(self.rss.dtype)

    def _each(self, fun: Callable[[Any], Any]) -> Any:
        """``fun`` of one fit, or of each of those that ``vmap`` has made."""
        if not np.ndim(self.rss):
            return fun(self)
        return jax.vmap(lambda fit: fit._each(fun))(self)

    def _propagated(self, way: Propagation, inputs: Any, on_host: bool, like: Any = None) -> Any:
        given = self.params, self.stderr, self._errors, inputs
        if is_traced(leaves_in_order(given)):
            return way.called_back(like(), *given) if on_host else way.in_jax(*given)
        if not on_host and self._xp is np:  # it is in float64, which JAX is not set to
            with contextlib.suppress(Exception), jax.enable_x64():  # a fault shows again below
                return jax.device_get(way.in_jax(*given))
        elif not on_host:
            try:
                return way.in_jax(*given)
            except Exception as error:
                if not is_caused_by_tracer(error):  # as it is if the function is NumPy's
                    raise
        return way.in_numpy(*given)

    def derived(self, fun: Callable[[Any], Any]) -> tuple[Any, Any]:
        """A quantity that follows from the parameters, with its standard error.

        Args:
            fun: ``fun(params)`` gives a number, an array or a dict of these. Inside ``jit`` and
                for several fits it must be written with ``jax.numpy``.

        Returns:
            Its value, and its error to first order: NaN if it depends on a parameter on a bound.
        """
        way = Propagation(lambda params, _: fun(params), strict=True)
        return self._each(lambda fit: fit._propagated(way, None, False))

    def band(self, x: Any) -> tuple[Any, Any]:
        """The fitted model at ``x``, with its standard error.

        That is the uncertainty of the curve, without the scatter of a new measurement.

        Args:
            x: any points, in the form that the model takes.

        Returns:
            The values and their errors, each in the form that the model returns.
        """
        model, x = self._model, abscissae.as_arrays(x)
        if model.value is None:
            raise ValueError(
                "band needs the model, which was not stored with this fit: call "
                "fit.derived(lambda params: model(params, x)) instead"
            )
        way = Propagation(lambda params, more: model(params, *more), strict=False)
        on_host = isinstance(model.value, Host)
        return self._each(
            lambda fit: fit._propagated(way, (x, fit._args), on_host, lambda: fit._output_at(x))
        )

    def _output_at(self, x: Any) -> Any:
        """The shapes that a host model returns, which JAX must know beforehand."""
        found, given = {}, self._data._replace(x=x)
        for name, y in sets_of(self._data.y).items():
            shapes = {a.shape for a in jax.tree.leaves(given.x_of(name)) if np.ndim(a)}
            if len(shapes) != 1 or len(shape := shapes.pop()) != y.ndim:
                raise ValueError(
                    "inside jit or vmap, the band of a host model needs an x with one number for "
                    "each point: call band on a single fit outside"
                )
            found[name] = jax.ShapeDtypeStruct(shape, y.dtype)
        return found.get(None, found)

    def plot(self) -> Any:
        """Draw the data, the curve with its 95% band, and the residuals; a panel for each set.

        Returns:
            The Matplotlib figure.
        """
        if np.ndim(self.rss):
            raise ValueError(
                "these are several fits: pick one, as in jax.tree.map(lambda a: a[0], fits)"
            )
        data, residuals = jax.device_get(self._data), sets_of(self.residuals)
        curves: dict[Any, tuple[Any, ...]] = {}
        # Not every model takes other points than the data's. The curve then joins those.
        dense = jax.tree.map(lambda x: np.linspace(x.min(), x.max(), 500), data.x)
        for x in () if data.x is None else (dense, data.x):
            with contextlib.suppress(Exception):
                curves = curves or self._curves(data._replace(x=x))
        panels = []
        for name, y in sets_of(data.y).items():
            y, misses, sigma = y.ravel(), np.ravel(residuals[name]), data.sigma_of(name)
            sigma = None if sigma is None else np.broadcast_to(sigma, residuals[name].shape).ravel()
            x = np.arange(len(y)) if data.x is None else data.x_of(name)
            joined = x, self._fitted(y, misses * (1 if sigma is None else sigma)), None
            panels.append(plots.Panel(name, x, y, sigma, misses, *curves.get(name, joined)))
        return plots.fitted(panels, self._loss == "poisson")

    def _curves(self, at: Data) -> dict[Any, tuple[Any, ...]]:
        values, errors = map(sets_of, self.band(at.x))
        return {
            name: np.broadcast_arrays(at.x_of(name), values[name], errors[name]) for name in values
        }

    def _fitted(self, y: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """The model's values, from its residuals."""
        if self._loss != "poisson":
            return y + misses
        from scipy.special import lambertw

        with np.errstate(all="ignore"):
            branches = lambertw(-np.exp(-1 - misses**2 / (2 * y)), np.where(misses > 0, -1, 0))
            return np.where(y > 0, -y * branches.real, misses**2 / 2)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python for ``json.dumps``. NaN and infinity become None."""
        names = "params stderr names covariance correlation residuals rss dof reduced_chi2 limited"
        fields = {name: getattr(self, name) for name in names.split()}
        return keeping.for_json(fields) | {"result": self.result.to_dict()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all but the model to a file, which ``jaxde.load`` opens in every later release.

        Args:
            path: the file, by custom ``*.npz``. An existing one is replaced.
        """
        own = {k.lstrip("_"): a for k, a in vars(self).items() if k not in ("_model", "_args")}
        keeping.save(path, "Fit", own | {"result": self.result._stored()})

    @classmethod
    def _from_stored(cls, fields: dict[str, Any]) -> Self:
        records = {"data": Data, "errors": Errors, "cautions": Cautions}
        private = {f"_{name}": kind(**fields.pop(name)) for name, kind in records.items()}
        private |= {f"_{name}": fields.pop(name) for name in ("dof", "loss")}
        fields["result"] = Result._from_stored(fields["result"])
        return cls(**fields, **private, _model=Curve(None), _args=[])

    def __repr__(self) -> str:
        concrete = isinstance(self.rss, jax.Array | np.ndarray | np.generic) and not is_traced(self)
        return (
            table.table(self) if concrete and not self.rss.ndim else f"Fit(rss={self.rss!r}, ...)"
        )

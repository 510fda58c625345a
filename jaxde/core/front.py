"""What a search with several objectives returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.identity import Same
from jaxde.backend.settings import shielded
from jaxde.backend.tracing import is_traced
from jaxde.core import graphs, inputs, plots, tables
from jaxde.core.pytrees import static
from jaxde.core.result import Searched
from jaxde.core.status import REASONS, Status
from jaxde.numerics import indicators


def trimmed(front: "Front") -> "Front":
    """With only the rows that count, if it is of one run and not traced."""
    if is_traced(front.mask) or front.mask.ndim > 1:
        return front
    size, count = len(front.mask), int(np.sum(np.asarray(front.mask)))

    def cut(leaf: Any) -> Any:
        if getattr(leaf, "shape", ())[:1] != (size,):
            return leaf
        if isinstance(leaf, Array) and not is_traced(leaf) and isinstance(leaf.dtype, np.dtype):
            return jax.device_put(np.asarray(leaf)[:count])  # JAX would compile for each count
        return leaf[:count]

    parts = {name: getattr(front, name) for name in ("x", "values", "mask", "aux")}
    return front.replace(**{name: graphs.mapped(cut, part) for name, part in parts.items()})


def _message(status: int, count: int, violation: float) -> str:
    if count or status == Status.RUNNING:
        return f"{REASONS[Status(status)]}."
    lack = "feasible point" if 0 < violation < np.inf else "point with finite values"
    return f"{REASONS[Status(status)]}, but no {lack} was found, so the front is empty."


class Front(Searched):
    """Feasible points of which none dominates another, sorted by the first objective.

    One point dominates another if it is no worse in any objective, and better in one. With
    ``runs=N`` every field has a leading axis N. Then, and inside ``jit``, there are always ``size``
    rows, and those that do not count repeat the last that does.

    Attributes:
        x: the points, in the structure of the bounds, with a leading axis.
        fun: their values: a row for each point, or a dict of columns if the objectives have names.
        values: the same, always as a matrix.
        names: the objectives' names, or None.
        mask: the rows that count.
        success: whether there are any.
        violation: the least by which any point missed the constraints; 0 if one was feasible.
        nfev: the evaluations spent.
        nit: the generations.
        status: why the run stopped, a ``jaxde.Status``. ``message`` says it in words.
        history: with ``history=True``, as in a ``Result``; ``fun`` is each objective's least value.
        population: all the last members, which can be given as ``x0``.
        aux: with ``has_aux=True``, what else the objective returns at each point.

    >>> front = jaxde.pareto(lambda x: {"a": x[0], "b": 1 - x[0]}, [(0, 1)], size=50)
    >>> list(front.fun), round(float(front.hypervolume([1, 1])), 1)
    (['a', 'b'], 0.5)
    """

    _SHOWN = "x fun mask nfev nit violation status success message history population aux log"

    x: Any
    values: Array
    mask: Array
    nfev: Array
    nit: Array
    violation: Array
    status: Any
    history: dict[str, Array] | None
    population: Any = None
    aux: Any = None
    names: tuple[Any, ...] | None = static(default=None)
    _log: Same | None = static(default=None)

    @property
    def fun(self) -> Any:
        """The values, as the objective names them."""
        if self.names is None:
            return self.values
        return {name: self.values[..., index] for index, name in enumerate(self.names)}

    @property
    def success(self) -> Any:
        """Whether it has a point."""
        return self.mask.any(axis=-1)

    @property
    def message(self) -> Any:
        """Why the run stopped, in words; a list of these for several runs."""
        fields = self.status, np.sum(np.asarray(self.mask), axis=-1), self.violation
        return np.asarray(np.frompyfunc(_message, 3, 1)(*jax.device_get(fields))).tolist()

    def _in_order(self, named: dict[Any, Any], what: str) -> list[Any]:
        """The entries of the objectives. A table may have other columns too."""
        count = self.values.shape[-1]
        numbered = range(count) if len(named) == count else ()
        for names in self.names or (), tables.labels(self.names, count), numbered:
            if names and set(names) <= named.keys():
                return [named[name] for name in names]
        cause = f"are {list(self.names)}" if self.names else "have no names: give an array"
        raise ValueError(f"{what} has {list(named)}, but the objectives {cause}")

    def _measured(self, measure: Callable[..., Any], what: str, given: Any, rank: int) -> Any:
        """An indicator of each run. A row that does not count is infinitely bad."""
        count = self.values.shape[-1]
        xp: Any = jnp if is_traced((self.values, given)) else np
        if (named := inputs.by_label(given)) is not None:
            given = xp.stack([xp.asarray(a) for a in self._in_order(named, what)], axis=-1)
        with shielded():
            given = xp.asarray(given, float if xp is np else self.values.dtype)
            if given.ndim != rank or given.shape[-1] != count or not given.size:
                raise ValueError(f"{what} needs {count} objectives, but has shape {given.shape}")
            if xp is np and not np.isfinite(given).all():
                raise ValueError(f"{what} must be finite")
            values = xp.where(self.mask[..., None], xp.asarray(self.values, given.dtype), xp.inf)
            each = xp.vectorize(lambda run: measure(run, given), signature="(n,m)->()")
            return each(values)[()]

    def hypervolume(self, reference: Any) -> Any:
        """The volume of all that the front dominates, up to a corner. More is better.

        Args:
            reference: the corner: for each objective the worst value of interest, as a sequence
                or by name. Points beyond it add nothing.
        """
        if self.values.shape[-1] > 3 and is_traced((self.values, reference)):
            raise ValueError("with over three objectives, call hypervolume outside jit and vmap")
        return self._measured(indicators.hypervolume, "the reference point", reference, 1)

    def igd_plus(self, true_front: Any) -> Any:
        """IGD+: how far the front falls short of known points, on average. Less is better.

        Args:
            true_front: those points' values, a row for each, or as a dict of columns.
        """
        return self._measured(indicators.igd_plus, "the true front", true_front, 2)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each point: its values, and then its variables."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas") from error
        return pandas.DataFrame(tables.columns(self))

    def plot(self, ax: Any = None) -> Any:
        """Draw the values: a scatter for two or three objectives, parallel coordinates for more.

        Args:
            ax: the Matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The figure.
        """
        values, mask = np.asarray(self.values), np.asarray(self.mask)
        runs = [values[index][mask[index]] for index in np.ndindex(mask.shape[:-1])]
        return plots.fronts(runs, tables.labels(self.names, values.shape[-1]), ax)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.mask, jax.Array | np.ndarray):
            return f"Front(values={self.values!r}, ...)"
        return tables.text(self)

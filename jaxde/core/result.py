"""What a search returns."""

import os
from typing import Any, ClassVar, Self, cast

import jax
import numpy as np
from jax import Array

from jaxde.backend.devices import cpu_if_any
from jaxde.backend.identity import Same
from jaxde.backend.settings import shielded
from jaxde.backend.tracing import is_traced
from jaxde.core import graphs, keeping, plots
from jaxde.core.fitness import Fitness
from jaxde.core.pytrees import Struct, static
from jaxde.core.status import REASONS, ByName, Status


def _message(status: int, value: float, violation: float) -> str:
    reason = REASONS[Status(status)]
    if np.isnan(value) or (value == np.inf and violation == 0):
        cause = "no finite value was seen, or under noise too few at x"
        return f"{reason}, but {cause}: check the objective and the bounds."
    if violation > 0:
        return f"{reason}, but no feasible point was found: x violates the constraints least."
    if value == -np.inf:
        return f"{reason}, but the objective is -inf at x: it has no finite minimum."
    return f"{reason}."


def entries(tree: object, prefix: str = "") -> dict[str, Any]:
    """The values of a nested dict, by dotted names."""
    if not isinstance(tree, dict):
        return {prefix[:-1]: tree}
    return {k: v for key, part in tree.items() for k, v in entries(part, f"{prefix}{key}.").items()}


def shown(value: object) -> str:
    """A variable's value, on one line."""
    if isinstance(value, float | np.floating) or (isinstance(value, np.ndarray) and not value.ndim):
        return f"{value:.9g}"
    with np.printoptions(precision=6, threshold=10, linewidth=200, legacy="1.25"):
        return " ".join((repr(value) if isinstance(value, str) else str(value)).split())


class Searched(Struct):
    """What a ``Result`` and a ``Front`` have in common. Each has the field ``_log``."""

    _SHOWN: ClassVar[str]  # what `to_dict` gives
    status = ByName()

    @property
    def log(self) -> dict[str, Any] | None:
        """With ``log=True``, every evaluation of the call, as a dict of columns."""
        log = vars(self)["_log"]
        return None if log is None else cast(dict[str, Any], log.value)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python for ``json.dumps``. NaN and infinity become None."""
        fields = {name: getattr(self, name) for name in self._SHOWN.split()}
        return keeping.for_json(fields | {"status": getattr(fields["status"], "name", None)})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all of it to a file, which ``jaxde.load`` opens in this and every later release.

        Args:
            path: the file, by custom ``*.npz``. An existing one is replaced.
        """
        keeping.save(path, type(self).__name__, self._stored())

    def _stored(self) -> dict[str, Any]:
        return {name: a for name, a in vars(self).items() if name != "_log"} | {"log": self.log}

    @classmethod
    def _from_stored(cls, fields: dict[str, Any]) -> Self:
        log = fields.pop("log")
        return cls(**fields | {"_log": None if log is None else Same(log)})


class Result(Searched):
    """The best point of a run. With ``runs=N`` every field has a leading axis N.

    Attributes:
        x: the best point, in the structure of the bounds.
        fun: its value.
        nfev: the evaluations spent.
        nit: the generations.
        violation: by how much ``x`` misses the constraints, summed; 0 if it is feasible.
        status: why the run stopped, a ``jaxde.Status``. It prints as its name.
        success: whether ``x`` is feasible and ``fun`` finite. A spent budget is no failure.
        history: with ``history=True``, a dict of arrays with 501 entries along the budget: ``fun``,
            ``nfev``, ``nit`` and the algorithm's adaptive parameters.
        population: the last members, shaped like ``x`` with a further leading axis. They can be
            given as ``x0``. It is None if those of all runs would take over 256 MB.
        aux: with ``has_aux=True``, what else the objective returns at ``x``.

    >>> result = jaxde.minimize(lambda x: jnp.sum(x**2), [(-5, 5)] * 2, algorithm="de", runs=3)
    >>> result.x.shape, result.population.shape, result.best().x.shape
    ((3, 2), (3, 100, 2), (2,))
    """

    _SHOWN = "x fun nfev nit violation status success message history population aux log"

    x: Any
    fun: Array
    nfev: Array
    nit: Array
    violation: Array
    status: Any
    success: Array
    history: dict[str, Array] | None
    population: Any = None
    aux: Any = None
    _log: Same | None = static(default=None)

    @property
    def message(self) -> Any:
        """Why the run stopped, in words; a list of these for several runs."""
        fields = jax.device_get((self.status, self.fun, self.violation))
        return np.asarray(np.frompyfunc(_message, 3, 1)(*fields)).tolist()

    def best(self) -> Self:
        """The best of several runs."""
        if not self.fun.ndim:
            return self
        with shielded(on_host=getattr(self.fun, "device", None) == cpu_if_any()):
            fun, violation = self.fun.ravel(), self.violation.ravel()
            # On the host no program is compiled, and float64 stays whatever JAX's setting is.
            index = (
                Fitness(fun, violation).argbest()
                if is_traced(self)
                else np.lexsort((fun, violation))[0]
            )

            def picked(leaf: Any) -> Any:
                if not hasattr(leaf, "shape"):  # such as a model's activation function
                    return leaf
                return leaf.reshape(self.fun.size, *leaf.shape[self.fun.ndim :])[index]

            return graphs.mapped(picked, self)

    def plot(self, ax: Any = None) -> Any:
        """Draw the best value against the evaluations: for several runs, median and quartiles.

        Args:
            ax: the Matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The figure.
        """
        if self.history is None:
            raise ValueError("there is no history to plot: pass history=True to minimize")
        return plots.convergence(jax.device_get(self.history), ax)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.fun, jax.Array | np.ndarray | np.generic):
            return f"Result(fun={self.fun!r}, ...)"
        self = jax.device_get(self)
        best, lines = self.best(), {}
        lines["fun"] = f"{best.fun:.9g}"
        if self.fun.ndim:
            lines["runs"] = f"{self.fun.size}, of which {np.sum(self.success)} succeeded"
            lines["fun"] += f" (best), {np.median(np.asarray(self.fun)):.9g} (median)"
        if isinstance(best.x, dict):
            lines["x"] = "".join(
                f"\n    {name} = {shown(a)}" for name, a in entries(best.x).items()
            )
        else:
            lines["x"] = shown(best.x)
        if best.violation > 0:
            lines["violation"] = f"{best.violation:.3g}"
        lines["nfev"] = f"{int(best.nfev):,} in {int(best.nit):,} generations"
        lines["message"] = " ".join(dict.fromkeys(np.ravel(self.message)))
        return (
            "Result(\n"
            + "".join(f"  {k}: {v}\n" for k, v in lines.items()).replace(" \n", "\n")
            + ")"
        )

"""The gate for an objective that returns several values."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import checks
from jaxde.evaluate import outputs
from jaxde.evaluate.outputs import OutputError, ShapeError

MOST = 10
_ROLE = "objectives"


class ObjectiveSet:
    """How many objectives there are, and their names. The first output shows what is not given."""

    def __init__(self, given: object = None) -> None:
        self.count: int = 0
        self.names: tuple[Any, ...] | None = None
        if isinstance(given, list | tuple):
            self.names, given = tuple(given), len(given)
            if len(set(self.names)) < given:
                raise ValueError(f"the names of the objectives must differ: {self.names}")
        if given is not None:
            self._counted(checks.count("objectives", given))

    def adopt(self, stored: Any) -> None:
        """Take from a checkpoint what is not known yet, such as the names that a host gives."""
        other = ObjectiveSet(stored)
        self.count, self.names = self.count or other.count, self.names or other.names

    def described(self) -> Any:
        """As a checkpoint records them: their names if those are text, or else their number."""
        textual = self.names and all(isinstance(name, str) for name in self.names)
        return list(self.names or ()) if textual else self.count

    def _counted(self, count: int) -> None:
        if self.count not in (0, count):
            raise ShapeError(f"there are {self.count} objectives, but {count} values were given")
        if count < 2:
            raise ShapeError(
                f"a front needs at least two objectives, not {count}: return a vector or a dict, "
                "or for one objective call jaxde.minimize"
            )
        if count > MOST:
            raise ShapeError(
                f"jaxde.pareto takes up to {MOST} objectives, not {count}: combine some, or make "
                "them constraints"
            )
        self.count = count

    def _listed(self, output: Any) -> Any:
        """Named values as a list, in the order of the first."""
        if hasattr(output, "to_dict") and all(isinstance(key, str) for key in output.keys()):  # noqa: SIM118
            output = dict(output.items())  # a series or a frame of pandas
        elif hasattr(output, "to_dict") and set(output.keys()) == set(range(len(output.keys()))):
            output = [np.asarray(output[place]) for place in range(len(output.keys()))]
        # Names that have nothing in common with a tuple's own replace them.
        if (fields := getattr(output, "_fields", ())) and set(fields) & set(self.names or fields):
            output = output._asdict()
        if isinstance(output, Mapping):
            self.names = self.names or tuple(output)
            if set(output) != set(self.names):
                raise ShapeError(f"the objectives are {list(self.names)}, not {list(output)}")
            return [output[name] for name in self.names]
        return output

    def _matrix(
        self, output: Any, rows: int | None, convert: Callable[[Any], Any], xp: ModuleType
    ) -> Any:
        if isinstance(output := self._listed(output), list | tuple) and output:
            parts = [convert(part) for part in output]
            if any(a.size != (rows or 1) or a.shape[:1] not in ((), (a.size,)) for a in parts):
                raise ShapeError(
                    f"each objective must be one number for each of {rows or 1} points, but their "
                    f"shapes are {[a.shape for a in parts]}. For other outputs pass has_aux=True"
                )
            # JAX cannot `vmap` a `stack` along a sharded axis if only some parts vary along it.
            return xp.concatenate([a.reshape(-1, 1) for a in parts], axis=1)
        values = convert(output)
        if rows is None and values.size == max(values.shape, default=1):
            return values.reshape(1, -1)
        if values.shape[:1] != (rows,) or values.ndim > 2:
            wanted = "a vector" if rows is None else f"a row for each of its {rows} points"
            raise ShapeError(f"the objective must return {wanted}, not shape {values.shape}")
        return values.reshape(rows, -1)

    def traced(self, output: object, rows: int | None) -> Array:
        """What a JAX function returned for one point or for ``rows``, as a matrix."""
        values = self._matrix(output, rows, lambda part: outputs.traced(_ROLE, part), jnp)
        self._counted(values.shape[1])
        return values

    def told(self, values: Any, rows: int) -> Any:
        """The values that a solver is told. A list holds rows, as it does for one objective."""
        in_jax = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(values))
        if isinstance(values, list):
            gate = self.traced if in_jax else self.plain
            values = (jnp if in_jax else np).concatenate([gate(row, None) for row in values])
        return self.traced(values, rows) if in_jax else self.plain(values, rows)

    def plain(self, output: Any, rows: int | None, with_constraints: bool = False) -> np.ndarray:
        """A Python function's output as a matrix. A bare NaN or inf stands for all objectives."""
        if with_constraints and not (isinstance(output, tuple | list) and len(output) == 2):
            raise OutputError("with with_constraints=True the objective must return (values, g)")
        own = output[0] if with_constraints else output
        values = self._matrix(own, rows, lambda part: outputs.numbers(_ROLE, part), np)
        if values.shape[1] == 1 and not np.isfinite(values).any():
            if not self.count:
                return np.full_like(values, np.nan)
            values = np.repeat(values, self.count, axis=1)
        self._counted(values.shape[1])
        if not with_constraints:
            return values
        if rows is None:
            return np.hstack([values, outputs.of_point("constraint", output[1])])
        return np.hstack([values, outputs.of_rows("constraint", output[1], (rows,))])

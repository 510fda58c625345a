"""All host functions of a problem, called from Python or from inside JAX."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.struct import Struct, is_traced, static
from jaxde.objective.constraints import Limits
from jaxde.objective.simulation import Simulation

VALUE, VIOLATION, COLUMNS = range(
    3
)  # of the matrix in which values come from outside; then residuals


class Call(Struct):
    """A host function, with those of its ``args`` that pass through JAX."""

    simulation: Simulation = static()
    inputs: list[Any]
    limits: Limits | None = None  # of a constraint

    def __call__(self, x: np.ndarray, deadline: float = math.inf) -> np.ndarray:
        return self.simulation(x, self.inputs, deadline)


class Hosted(Struct):
    """The objective, if it runs in Python, and the constraints that do."""

    fun: Call | None
    constraints: tuple[Call, ...]
    room: int = static(default=0)  # for residuals, whose number shows only when they are called

    @property
    def simulations(self) -> list[Simulation]:
        """Every function."""
        return [call.simulation for call in (self.fun, *self.constraints) if call]

    def evaluate(self, x: np.ndarray, deadline: float = math.inf) -> np.ndarray:
        """A row for each point; fewer if the deadline passes."""
        found, residuals = np.zeros((len(x), COLUMNS)), []
        if self.fun:
            values = self.fun(x, deadline)
            found, deadline = found[: len(values)], math.inf
            found[:, VALUE] = values[:, 0]
        for call in self.constraints:
            assert call.limits is not None
            outputs = call(x[: len(found)], deadline)
            found, deadline = found[: len(outputs)], math.inf
            found[:, VIOLATION] += call.limits.excess(outputs, np).sum(axis=1)
            residuals.append(_limited(call.limits, outputs))
        if self.room:
            found = np.hstack([found, _fitted([r[: len(found)] for r in residuals], self.room)])
        with np.errstate(over="ignore"):
            return found.astype(x.dtype)

    def padded(self, x: Any, size: Any) -> Any:
        """The same for the first ``size`` rows, in or outside a JAX transformation."""
        if not is_traced((self, x, size)):
            return self._padded(np.asarray(x), size)
        # A callback runs in a thread that may not have x64 on, where JAX would round the data.
        leaves, structure = jax.tree.flatten((self, x, size))
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]

        def callback(*words: Any) -> np.ndarray:
            pairs = zip(map(np.array, words), kinds, strict=True)
            given = structure.unflatten(
                [a.view(dtype).reshape(shape) for a, (shape, dtype) in pairs]
            )
            return Hosted._padded(*given).view(np.uint32)

        words = jax.ShapeDtypeStruct(
            (len(x), (COLUMNS + self.room) * x.dtype.itemsize // 4), jnp.uint32
        )
        found = jax.pure_callback(
            callback, words, *map(_as_words, leaves), vmap_method="sequential"
        )
        return lax.bitcast_convert_type(
            found.reshape(len(x), -1, 2) if x.dtype.itemsize == 8 else found, x.dtype
        )

    def _padded(self, x: np.ndarray, size: Any) -> np.ndarray:
        found = np.zeros((len(x), COLUMNS + self.room), x.dtype)
        if size := int(size):
            found[:size] = self.evaluate(x[:size])
        return found

    def close(self) -> None:
        """End the workers."""
        for simulation in self.simulations:
            simulation.close()

    def closed_after(self, count: Array) -> Array:
        """The same integer, once the workers that computed it have ended. Inside JAX."""
        simulations = self.simulations
        if all(simulation.host.workers == 1 for simulation in simulations):
            return count

        def close(count: Any) -> np.ndarray:
            for simulation in simulations:
                simulation.close()
            return np.array(count)

        return jax.pure_callback(
            close, jax.ShapeDtypeStruct(count.shape, count.dtype), count, vmap_method="expand_dims"
        )


def _limited(limits: Limits, outputs: np.ndarray) -> np.ndarray:
    """The residuals of the sides that have a limit."""
    sides = [np.broadcast_to(side, outputs.shape[1:]) for side in (limits.upper, limits.lower)]
    return limits.residuals(outputs, np)[:, np.isfinite(np.concatenate(sides))]


def _fitted(parts: list[np.ndarray], room: int) -> np.ndarray:
    """So many columns. Where there are more residuals, a column holds the largest of several."""
    residuals = np.hstack(parts)
    n, count = residuals.shape
    padded = np.full((n, max(1, -(-count // room)) * room), -np.inf)
    padded[:, :count] = residuals
    return padded.reshape(n, -1, room).max(axis=1)


def _as_words(array: Array) -> Array:
    if array.dtype == jnp.complex128:
        array = jnp.stack([array.real, array.imag], axis=-1)
    wide = array.dtype.itemsize == 8 and array.dtype != jnp.complex64
    return lax.bitcast_convert_type(array, jnp.uint32) if wide else array

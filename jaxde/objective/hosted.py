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
_AT_MOST_ZERO = Limits(np.array([-np.inf]), np.zeros(1))


class Call(Struct):
    """A host function, with those of its ``args`` that pass through JAX."""

    simulation: Simulation = static()
    inputs: list[Any]
    limits: Limits | None = None  # of a constraint
    guard: Limits | None = None  # those outside which the objective must not be called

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
        """A row for each point; fewer if the deadline passes. A NaN point is one that is barred."""
        barred, excess, residuals = np.isnan(x[:, 0]), [], []

        def call_on_the_rest(call: Call) -> np.ndarray:
            """Its outputs, with NaN at the barred rows. Later calls see as many rows as it did."""
            nonlocal deadline, x, barred
            rows = np.flatnonzero(~barred)
            outputs = call(x[rows], deadline) if len(rows) else np.zeros((0, 1))
            if len(outputs) < len(rows):
                x, barred = x[: rows[len(outputs)]], barred[: rows[len(outputs)]]
            deadline, whole = math.inf, np.full((len(x), outputs.shape[1]), np.nan)
            whole[rows[: len(outputs)]] = outputs
            return whole

        def measure(limits: Any, outputs: np.ndarray) -> None:
            outputs = outputs if outputs.shape[1] != 1 else np.repeat(outputs, len(limits.lower), 1)
            excess.append(np.where(barred, 0, limits.excess(outputs, np).sum(axis=1)))
            residuals.append(_limited(limits, outputs))

        for call in self.constraints:
            if call.guard is not None:
                measure(call.limits, outputs := call_on_the_rest(call))
                barred = barred | ~(
                    call.guard.excess(
                        np.broadcast_to(
                            outputs, (len(x), max(outputs.shape[1], len(call.guard.lower)))
                        ),
                        np,
                    ).sum(axis=1)
                    <= 0
                )
        values = np.where(barred, np.inf, 0.0)
        if self.fun:
            outputs = call_on_the_rest(self.fun)
            values = np.where(barred, np.inf, outputs[:, 0])
            if self.fun.simulation.host.with_constraints:
                measure(_AT_MOST_ZERO, outputs[:, 1:])
        for call in self.constraints:
            if call.guard is None:
                measure(call.limits, call_on_the_rest(call))
        n = len(x)
        columns = [values[:n], sum((part[:n] for part in excess), np.zeros(n))]
        columns += [_fitted([part[:n] for part in residuals], self.room)] if self.room else []
        with np.errstate(over="ignore"):
            return np.column_stack(columns).astype(x.dtype)

    def padded(self, x: Any, size: Any) -> Any:
        """The same for the first ``size`` rows, in or outside a JAX transformation."""
        if not is_traced((self, x, size)):
            return self._padded(np.asarray(x), size)
        # A callback runs in a thread that may not have x64 on, where JAX would round the data.
        structure: Any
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

    def finish(self) -> None:
        """End a call, and warn of the points that failed."""
        for simulation in self.simulations:
            simulation.finish()

    def closed_after(self, count: Array) -> Array:
        """The same integer, once the workers that computed it have ended. Inside JAX."""
        simulations = self.simulations
        if all(s.host.in_caller and not (s.host.fragile or s.host.cache) for s in simulations):
            return count

        def close(count: Any) -> np.ndarray:
            for simulation in simulations:
                simulation.finish()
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

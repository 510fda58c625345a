"""All host functions of a problem, called from Python or from inside JAX."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde.backend.tracing import is_traced
from jaxde.core.pytrees import Struct, static
from jaxde.evaluate.constraints import Limits
from jaxde.evaluate.host.callback import call_back
from jaxde.evaluate.host.simulation import Simulation
from jaxde.evaluate.ticket import Answer

_AT_MOST_ZERO = Limits(np.array([-np.inf]), np.zeros(1))


class Call(Struct):
    """A host function, with those of its ``args`` that pass through JAX."""

    simulation: Simulation = static()
    inputs: list[Any]
    limits: Limits | None = None  # of a constraint
    guard: Limits | None = None  # those outside which the objective must not be called


class HostCalls(Struct):
    """The objective, if it runs in Python, and the constraints that do."""

    fun: Call | None
    constraints: tuple[Call, ...]
    room: int = static(default=0)  # for residuals, whose number shows only when they are called
    objectives: int = static(default=0)  # their number, if there are several

    @property
    def simulations(self) -> list[Simulation]:
        """Every function."""
        return [call.simulation for call in (self.fun, *self.constraints) if call]

    @property
    def constrained(self) -> bool:
        """Whether any of them gives constraints."""
        return bool(self.constraints or (self.fun and self.fun.simulation.host.with_constraints))

    def evaluate(
        self, x: np.ndarray, deadline: float = math.inf, keep_partial: bool = False
    ) -> Answer:
        """A row for each point; fewer if the deadline passes. A NaN point is one that is barred.

        ``keep_partial`` is a ``Simulation``'s. It holds only where there is a single function.
        """
        keep_partial &= (self.fun is not None) + len(self.constraints) == 1
        barred, excess, residuals = np.isnan(x[:, 0]), [], []
        if self.fun and not (self.constrained or barred.any()):
            outputs = self.fun.simulation(x, self.fun.inputs, deadline, keep_partial)
            return Answer(self._values(outputs))

        def call_on_the_rest(call: Call) -> np.ndarray:
            """Its outputs, with NaN at the barred rows. Later calls see as many rows as it did."""
            nonlocal deadline, x, barred
            rows = np.flatnonzero(~barred)
            outputs = np.zeros((0, 1))
            if len(rows):
                outputs = call.simulation(x[rows], call.inputs, deadline, keep_partial)
            if len(outputs) < len(rows):
                x, barred = x[: rows[len(outputs)]], barred[: rows[len(outputs)]]
            deadline, spread = math.inf, np.full((len(x), outputs.shape[1]), np.nan)
            spread[rows[: len(outputs)]] = outputs
            return spread

        def limits_at(call: Call, limits: Limits | None, outputs: np.ndarray) -> Limits:
            assert limits is not None
            return limits.at(x, outputs, functools.partial(_where_allowed, call, barred), np)

        def measure(limits: Limits, outputs: np.ndarray) -> None:
            count = np.shape(limits.lower)[-1]
            outputs = outputs if outputs.shape[1] != 1 else np.repeat(outputs, count, 1)
            excess.append(np.where(barred, 0, limits.excess(outputs, np).sum(axis=1)))
            residuals.append(_limited(limits, outputs))

        for call in self.constraints:
            if call.guard is not None:
                outputs = call_on_the_rest(call)
                measure(limits_at(call, call.limits, outputs), outputs)
                spread = np.broadcast_to(
                    outputs, (len(x), max(outputs.shape[1], len(call.guard.lower)))
                )
                beyond = limits_at(call, call.guard, spread).excess(spread, np).sum(axis=1)
                barred = barred | ~(beyond <= 0)
        outputs = call_on_the_rest(self.fun) if self.fun else np.zeros((len(x), 1))
        values = self._values(np.where(barred[:, None], np.inf, outputs))
        if self.fun and self.fun.simulation.host.with_constraints:
            measure(_AT_MOST_ZERO, outputs[:, self.objectives or 1 :])
        for call in self.constraints:
            if call.guard is None:
                outputs = call_on_the_rest(call)
                measure(limits_at(call, call.limits, outputs), outputs)
        n = len(x)
        return Answer(
            values[:n],
            sum(part[:n] for part in excess) if excess else None,
            _fitted([part[:n] for part in residuals], self.room) if self.room else None,
        )

    def _values(self, outputs: np.ndarray) -> np.ndarray:
        """The objective's columns. A single one, as of failures, stands for all."""
        if not self.objectives:
            return outputs[:, 0]
        return np.broadcast_to(outputs[:, : self.objectives], (len(outputs), self.objectives))

    def padded(self, x: Any, size: Any) -> Answer:
        """The answer to the first ``size`` rows, and then zeros. It works inside ``jit`` too."""
        if not is_traced((self, x, size)):
            return self._padded(np.asarray(x), size)
        return call_back(HostCalls._padded, self._blank(x), self, x, size)

    def _blank(self, x: Array | np.ndarray) -> Answer:
        return Answer.blank((len(x),), x.dtype, self.constrained, self.room, self.objectives)

    def _padded(self, x: np.ndarray, size: Array) -> Answer:
        blank, n = self._blank(x), int(size)
        return blank.filled(slice(n), self.evaluate(x[:n])) if n else blank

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

        def close(count: Array | int) -> np.ndarray:
            for simulation in simulations:
                simulation.finish()
            return np.array(count)

        return jax.pure_callback(
            close, jax.ShapeDtypeStruct(count.shape, count.dtype), count, vmap_method="expand_dims"
        )


def _where_allowed(call: Call, barred: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A function's outputs, with NaN at the barred rows."""
    outputs = call.simulation(x[~barred], call.inputs) if not barred.all() else np.zeros((0, 1))
    spread = np.full((len(x), outputs.shape[1]), np.nan)
    spread[~barred] = outputs
    return spread


def _limited(limits: Limits, outputs: np.ndarray) -> np.ndarray:
    """The residuals of the sides that have a limit."""
    sides = [np.broadcast_to(side, outputs.shape) for side in (limits.upper, limits.lower)]
    return limits.residuals(outputs, np)[:, np.isfinite(np.hstack(sides)).all(axis=0)]


def _fitted(parts: list[np.ndarray], room: int) -> np.ndarray:
    """So many columns. Where there are more residuals, a column holds the largest of several."""
    residuals = np.hstack(parts)
    n, count = residuals.shape
    padded = np.full((n, max(1, -(-count // room)) * room), -np.inf)
    padded[:, :count] = residuals
    return padded.reshape(n, -1, room).max(axis=1)

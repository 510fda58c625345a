"""Differential equations to fit. Each solver runs out of steps in a part of its box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp


class System(NamedTuple):
    field: Callable[..., Any]  # of the time, the state and the parameters
    start: Callable[[Any], Any]  # the first state, from the parameters
    solver: Any
    times: np.ndarray
    box: list[tuple[float, float]]
    truths: list[tuple[float, float]]
    noise: float
    tolerance: float = 1e-6
    max_steps: int = 256

    def model(self, forward: bool = True) -> Callable[[Any, Any], jax.Array]:
        """``model(p, t)``, with forward derivatives, or else with diffrax's own reverse ones."""
        adjoint = {"adjoint": diffrax.ForwardMode()} if forward else {}

        def solved(p: Any, t: Any) -> jax.Array:
            return diffrax.diffeqsolve(
                *(diffrax.ODETerm(self.field), self.solver, 0.0, t[-1], None, self.start(p), p),
                saveat=diffrax.SaveAt(ts=t),
                stepsize_controller=diffrax.PIDController(self.tolerance, self.tolerance / 100),
                max_steps=self.max_steps,
                throw=False,
                **adjoint,
            ).ys

        return solved

    def measured(self, p: np.ndarray, seed: int) -> np.ndarray:
        """Noisy data, from another solver than the model's."""
        span, field = (0, self.times[-1]), jax.jit(self.field)
        y = solve_ivp(field, span, self.start(p), "LSODA", self.times, args=(p,), rtol=1e-8).y.T
        return y + self.noise * np.random.default_rng(seed).normal(size=y.shape)


def _predators(t: Any, y: Any, p: Any) -> jax.Array:
    return jnp.stack([y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])])


def _neuron(t: Any, y: Any, p: Any) -> jax.Array:
    return jnp.stack([p[2] * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - p[0] + p[1] * y[1]) / p[2]])


def _enzyme(t: Any, y: Any, p: Any) -> jax.Array:
    """Substrate and complex. The parameters are the decimal logarithms of three rates."""
    binding, release, turnover = 10**p
    bound = binding * y[0] * (0.5 - y[1]) - release * y[1]
    return jnp.stack([-bound, bound - turnover * y[1]])


SYSTEMS = {
    "Lotka-Volterra": System(
        _predators,
        lambda p: p[4:],
        diffrax.Tsit5(),
        np.linspace(0, 15, 40),
        [(0, 5)] * 4 + [(0.1, 10)] * 2,
        [(0.8, 1.3), (0.3, 0.6), (0.7, 1.2), (0.2, 0.4), (3, 6), (0.8, 1.5)],
        0.2,
    ),
    "FitzHugh-Nagumo": System(
        _neuron,
        lambda p: jnp.array([-1.0, 1.0]),
        diffrax.Tsit5(),
        np.linspace(0, 20, 50),
        [(-1, 1), (-1, 1), (0.1, 15)],
        [(0.1, 0.3), (0.1, 0.3), (2, 4)],
        0.2,
    ),
    "enzyme, stiff": System(
        _enzyme,
        lambda p: jnp.array([2.0, 0.0]),
        diffrax.Kvaerno5(),
        np.geomspace(1e-4, 30, 40),
        [(-1, 5), (-1, 5), (-3, 2)],
        [(2.5, 3), (2, 2.7), (-0.7, -0.2)],
        0.01,
        tolerance=1e-4,
        max_steps=512,
    ),
}

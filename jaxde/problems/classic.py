"""The classic functions of the papers, each centred and shifted."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.problem import Problem
from jaxde.problems import functions as f

# Each function, and the half-width of its box.
_CLASSICS = {
    "sphere": (f.sphere, 100),
    "schwefel-2.22": (f.schwefel_2_22, 10),
    "schwefel-1.2": (f.schwefel_1_2, 100),
    "schwefel-2.21": (f.schwefel_2_21, 100),
    "step": (f.step, 100),
    "sum-squares": (f.sum_squares, 5.12),
    "rosenbrock": (f.rosenbrock, 2),
    "quartic": (f.quartic, 1.28),
    "penalized-1": (f.penalized_1, 10),
    "penalized-2": (f.penalized_2, 5),
    "elliptic": (f.elliptic, 100),
    "rastrigin": (f.rastrigin, 5.12),
    "griewank": (f.griewank, 600),
    "ackley": (f.ackley, 32),
    "schaffer-f6": (f.schaffer_f6, 100),
}

NAMES = [name + suffix for name in _CLASSICS for suffix in ("", "-shifted")]


def as_point(x: Array, dim: int) -> Array:
    """``x`` as a float vector of the problem's length."""
    x = jnp.asarray(x)
    if x.shape != (dim,):
        raise ValueError(f"this problem takes one point of shape {(dim,)}, not {x.shape}")
    return x.astype(jnp.result_type(x, float))


def shift(name: str, dim: int) -> np.ndarray:
    """How far the shifted form moves each variable: 20 to 45% of the way to a bound."""
    if name == "griewank":
        return np.full(dim, 100.0)  # as in the ADE paper
    draws = np.random.RandomState(0).uniform(-1, 1, dim)
    return _CLASSICS[name][1] * np.sign(draws) * (0.2 + 0.25 * np.abs(draws))


def build(name: str, dim: int, noise: bool) -> Problem:
    """One of ``NAMES``."""
    base = name.removesuffix("-shifted")
    function, reach = _CLASSICS[base]

    def objective(x: Array) -> Array:
        x = as_point(x, dim)
        return function(x if name == base else x - jnp.asarray(shift(base, dim), x.dtype))

    return Problem(name, objective, [(-reach, reach)] * dim)

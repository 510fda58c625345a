"""Fit two peaks on a decaying background with no starting guess, and plot the fit.

python scripts/fit_model.py [fit.png]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxde

NOISE = 2.0


def model(p: jax.Array, x: jax.Array) -> jax.Array:
    peaks = sum(p[k] * jnp.exp(-(((x - p[k + 1]) / p[k + 2]) ** 2)) for k in (2, 5))
    return p[0] * jnp.exp(-p[1] * x) + peaks


def squares(p: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((model(p, x) - y) ** 2)


def main(picture: str = "fit.png") -> float:
    x = np.linspace(0, 250, 120)
    truth = jnp.array([90, 0.012, 70, 105, 16, 45, 150, 22])
    y = model(truth, x) + NOISE * np.random.default_rng(0).normal(size=len(x))

    peak = [(1, 1000), (0, 250), (1, 100)]  # height, place, width
    result = jaxde.minimize(
        squares, [(1, 1000), (1e-4, 1), *peak, *peak], args=(x, y), max_evals=40_000
    )
    print(result)

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.add_subplot(xlabel="x", ylabel="y")
    axes.plot(x, y, ".", color="gray", label="data")
    axes.plot(x, model(result.x, x), label="fit")
    axes.legend(frameon=False)
    figure.savefig(picture, dpi=100)
    return float(result.fun) ** 0.5


if __name__ == "__main__":
    main(*sys.argv[1:])

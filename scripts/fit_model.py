"""Fit two peaks on a decaying background with no starting guess, and plot the fit.

python scripts/fit_model.py [fit.png]
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

NOISE = 2.0
PEAK = {"height": (1, 1000), "place": (0, 250), "width": (1, 100)}
BOUNDS = {"level": (1, 1000), "decay": jaxde.Real(1e-4, 1, log=True), "one": PEAK, "two": PEAK}


def model(p: dict[str, Any], x: jax.Array) -> jax.Array:
    def bump(peak: dict[str, Any]) -> jax.Array:
        return peak["height"] * jnp.exp(-(((x - peak["place"]) / peak["width"]) ** 2))

    return p["level"] * jnp.exp(-p["decay"] * x) + bump(p["one"]) + bump(p["two"])


def main(picture: str = "fit.png") -> float:
    x = np.linspace(0, 250, 120)
    one, two = {"height": 70, "place": 105, "width": 16}, {"height": 45, "place": 150, "width": 22}
    y = model({"level": 90, "decay": 0.012, "one": one, "two": two}, x)
    y += NOISE * np.random.default_rng(0).normal(size=len(x))

    found = jaxde.fit(model, x, y, BOUNDS)
    print(found)
    found.plot().savefig(picture, dpi=100)
    return float(found.rss / len(x)) ** 0.5


if __name__ == "__main__":
    main(*sys.argv[1:])

"""A thousand small fits under one ``vmap``, beside a loop of SciPy's ``curve_fit``."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import curve_fit

import jaxde
from bench.timing import show, timed

FITS, NOISE = 1000, 0.01
TIMES = np.linspace(0, 4, 24)
BOX = np.array([(0.5, 2.0), (0.1, 1.0), (1.0, 8.0)])  # amplitude, damping, frequency


def curve(p: Any, t: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t)


def scipys(y: np.ndarray, start: np.ndarray) -> float:
    try:
        p = curve_fit(lambda t, *p: curve(p, t, np), TIMES, y, start, bounds=BOX.T)[0]
    except RuntimeError:
        return np.inf
    return float(np.sum((curve(p, TIMES, np) - y) ** 2))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    random = np.random.default_rng(0)
    truth = random.uniform(*BOX.T, (FITS, 3))
    data = curve(truth.T[..., None], TIMES, np) + NOISE * random.normal(size=(FITS, len(TIMES)))
    lowest = np.array(list(map(scipys, data, truth)))  # started at the truth

    def ours(**options: Any) -> Any:
        one = jax.vmap(lambda y: jaxde.fit(curve, TIMES, y, BOX, **options).rss)
        return functools.partial(jax.jit(one), data)

    small = jaxde.algorithms.get("de", population=20)
    ways = {
        "fit, with its defaults": ours(),
        "fit, de with 20 members and 400 evaluations": ours(algorithm=small, max_evals=400),
        "curve_fit from the middle of the box": lambda: [scipys(y, BOX.mean(axis=1)) for y in data],
    }
    rows = []
    for label, work in ways.items():
        first, (seconds, rss) = timed(work)[0], timed(work)
        right = np.mean(np.array(rss) <= lowest * (1 + 1e-6))
        rows.append([label, f"{first:.1f}", f"{seconds:.2f}", f"{right:.1%}"])
    show(f"{FITS:,} damped oscillations", ["", "first call, s", "later, s", "correct"], rows)


if __name__ == "__main__":
    main()

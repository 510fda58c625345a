"""``fit`` with no options, beside SciPy's ``curve_fit`` and beside a full search.

python -m bench.fits [easy] [hard] [large] [odes]

A fit is right if it reaches the sum of squares that SciPy finds from the true parameters.
"""

import contextlib
import functools
import logging
import os
import resource
import sys
import warnings
from typing import Any

import jax
import numpy as np
from scipy.optimize import curve_fit, least_squares

import jaxde
from bench.models import EASY, HARD, Family
from bench.odes import SYSTEMS
from bench.timing import processes, show, timed


def scipys(family: Family, y: np.ndarray, start: np.ndarray) -> float:
    def curve(x: np.ndarray, *p: float) -> np.ndarray:
        return family.model(p, x, np)

    try:
        p = curve_fit(curve, family.x, y, start, bounds=np.transpose(family.box))[0]
    except RuntimeError:
        return np.inf
    return float(np.sum((curve(family.x, *p) - y) ** 2))


def ours(family: Family, data: np.ndarray, **options: Any) -> Any:
    def one(y: jax.Array, seed: jax.Array) -> Any:
        found = jaxde.fit(family.curve, family.x, y, family.box, seed=seed, **options)
        return found.rss, found.result.status != jaxde.Status.CONVERGED

    return functools.partial(jax.jit(jax.vmap(one)), data, np.arange(len(data)))


def judge(family: Family, count: int) -> tuple[np.ndarray, Any]:
    """Data, and a function that gives the share of right fits."""
    truth, data = family.drawn(count)
    lowest = np.array([scipys(family, y, p) for y, p in zip(data, truth, strict=True)])
    return data, lambda rss: f"{np.mean(np.array(rss) <= lowest * (1 + 1e-6)):.1%}"


def easy(count: int = 1000) -> None:
    rows = []
    for name, family in EASY.items():
        (data, right), middle = judge(family, count), np.mean(family.box, axis=1)
        first, (seconds, (rss, searched)) = timed(work := ours(family, data))[0], timed(work, 3)
        loop, theirs = timed(lambda f=family, d=data, m=middle: [scipys(f, y, m) for y in d], 2)
        times = [f"{a:.2f}" for a in (first, seconds, loop, loop / seconds)]
        rows.append([name, *times, right(rss), right(theirs), f"{searched.mean():.1%}"])
    header = ["", "first call, s", "later", "curve_fit", "speed", "right", "its", "searched"]
    show(f"{count:,} fits under jit(vmap(...)); curve_fit starts mid-box", header, rows)


def hard(count: int = 60) -> None:
    rows = []
    for name, family in HARD.items():
        data, right = judge(family, count)
        (rss, searched), full = (
            ours(family, data)(),
            ours(family, data, max_evals=1e4 * len(family.box))()[0],
        )
        rows.append([name, len(family.box), right(rss), right(full), f"{searched.mean():.0%}"])
        print(*rows[-1], flush=True)
        jax.clear_caches()
    show(f"{count} fits each", ["", "parameters", "right", "with a full search", "searched"], rows)


def _ode_fits(name: str, side: str, count: int) -> list[tuple[float, float]]:
    """The seconds and the sum of squares of each fit, in a fresh process with no cache."""
    os.environ["JAXDE_CACHE"] = "0"
    logging.disable()  # JAX reports each such error at length
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    system, random = SYSTEMS[name], np.random.default_rng(0)
    model, box = system.model(forward=side != "reverse"), np.transpose(system.box)
    misses = jax.jit(lambda p, y: (model(p, system.times) - y).ravel())
    slopes = jax.jit(jax.jacfwd(misses))

    def descent(start: np.ndarray, y: np.ndarray) -> float:
        for way in slopes, "2-point":  # the derivative of an implicit solver may raise
            with contextlib.suppress(ValueError, jax.errors.JaxRuntimeError):
                return 2 * least_squares(misses, start, way, box, args=(y,)).cost
        return np.inf

    def fitted(truth: np.ndarray, seed: int) -> tuple[float, float]:
        y = system.measured(truth, seed)
        if side == "truth":
            return 0, descent(truth, y)
        if side == "scipy":
            starts = np.random.default_rng(seed).uniform(*box, (40, len(truth)))
            return timed(lambda: min(descent(start, y) for start in starts))
        return timed(lambda: jaxde.fit(model, system.times, y, system.box, seed=seed).rss)

    return [fitted(random.uniform(*np.transpose(system.truths)), seed) for seed in range(count)]


def odes(count: int = 10) -> None:
    rows, sides = [], {"forward": "fit", "reverse": "fit, default adjoint", "scipy": "SciPy"}
    for name in SYSTEMS:
        for side in "truth", *sides:
            with processes(1) as pool:
                seconds, rss = np.transpose(pool.submit(_ode_fits, name, side, count).result())
            if side == "truth":
                lowest = rss
                continue
            times = f"{seconds[0]:.1f}", f"{seconds[1:].mean():.2f}"
            rows.append([name, sides[side], *times, np.sum(rss <= lowest * (1 + 1e-3))])
            print(*rows[-1], flush=True)
    title = f"{count} fits each; SciPy is least_squares with jacfwd from 40 starts"
    show(title, ["", "", "first call, s", "later, mean", "right"], rows)


def large() -> None:
    rows = []
    for count in 10**5, 10**6:
        family = EASY["peak on a level"]._replace(x=np.linspace(0, 10, count))
        work = functools.partial(
            jaxde.fit, family.curve, family.x, family.drawn(1)[1][0], family.box
        )
        first, later = (timed(work)[0] for _ in range(2))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        rows.append([f"{count:,}", f"{first:.1f}", f"{later:.1f}", f"{peak:.2f}"])
    show("One peak", ["points", "first call, s", "later", "GB"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    parts = {"large": large, "easy": easy, "hard": hard, "odes": odes}
    for part in sys.argv[1:] or parts:
        parts[part]()

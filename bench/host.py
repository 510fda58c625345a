"""Python objectives: the default's own time, pools of workers, and ``compat`` against SciPy.

python -m bench.host [steps] [workers] [occupancy] [compat]
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxde
from bench.timing import rosenbrock, show, timed


def slow(x: np.ndarray) -> float:
    """Keeps a core busy for 10 ms."""
    until = time.process_time() + 0.01
    while time.process_time() < until:
        pass
    return float(np.sum(x**2))


def workers() -> None:
    def solve(count: int, evals: int) -> Any:
        return jaxde.minimize(
            jaxde.host(slow, workers=count), [(-5, 5)] * 5, algorithm="jde", max_evals=evals
        ).fun

    solve(2, 100)  # compiles, and starts the workers
    (one, a), (two, b) = (timed(lambda count=count: solve(count, 600), 2) for count in (1, 2))
    rows = [
        ["1", f"{one:.2f}", "1", f"{a:.4g}"],
        ["2", f"{two:.2f}", f"{one / two:.2f}", f"{b:.4g}"],
    ]
    show("600 evaluations of 10 ms", ["workers", "seconds", "speed", "final value"], rows)


def uneven(x: np.ndarray) -> float:
    """It keeps a worker busy, but no core, for a log-normal time with σ = 1."""
    time.sleep(0.05 * np.random.default_rng().lognormal())
    return float(scipy.optimize.rosen(x))


def occupancy(count: int = 16, evals: int = 1500, seeds: int = 5) -> None:
    """How busy workers are, and when a value is reached. Threads spare us their start."""
    rows, goal = [], 3.0
    for label, asynchronous, width in [
        ("asynchronous=True", True, None),
        (f"in batches, width={count}", False, count),
    ]:
        found = []
        for seed in range(seeds):
            calls: list[tuple[float, float, float]] = []

            def simulate(x: np.ndarray, calls: Any = calls) -> float:
                began, value = time.perf_counter(), uneven(x)
                calls.append((began, time.perf_counter(), value))
                return value

            with ThreadPoolExecutor(count) as pool:
                fun = jaxde.host(simulate, workers=pool, asynchronous=asynchronous)
                jaxde.minimize(fun, [(-5, 10)] * 8, max_evals=evals, width=width, seed=seed)
            began, ended, values = np.transpose(calls)
            busy = np.sum(ended - began) / (count * (ended.max() - began.min()))
            reached = ended[values <= goal].min(initial=np.inf) - began.min()
            found.append([busy, reached, ended.max() - began.min(), values.min()])
        busy, *others = np.median(found, axis=0)
        rows.append([label, f"{busy:.0%}", *(f"{a:.3g}" for a in others)])
    header = ["", "busy", f"s to reach {goal:g}", "s in all", "final value"]
    show(f"Rosenbrock, 8 variables, {count} workers, {evals} evaluations", header, rows)


def steps() -> None:
    rows = []
    for dim, evals in (5, 50_000), (10, 100_000), (30, 300_000), (10, 1000), (30, 3000):
        fun = jaxde.host(lambda x: (x**2 - np.cos(x)).sum(axis=1), vectorized=True)
        seconds, found = timed(
            lambda f=fun, d=dim, n=evals: jaxde.minimize(f, [(-5, 6)] * d, max_evals=n), 3
        )
        rows.append(
            [dim, evals, f"{1e6 * seconds / found.nit:.0f}", f"{1e6 * seconds / evals:.1f}"]
        )
    show("The default's own time", ["D", "evaluations", "µs a step", "µs an evaluation"], rows)


def compat() -> None:
    rows = []
    for dim, updating in (10, "immediate"), (10, "deferred"), (30, "immediate"), (30, "deferred"):
        options = {
            "maxiter": 100_000 // (15 * dim),
            "tol": 0,
            "atol": -1,
            "polish": False,
            "rng": 0,
            "updating": updating,
        }
        (theirs, a), (ours, b) = (
            timed(
                lambda m=module, d=dim, o=options: dict(
                    m.differential_evolution(rosenbrock, [(-5, 10)] * d, **o)
                )
            )
            for module in (scipy.optimize, jaxde.compat)
        )
        rows.append(
            [dim, updating, f"{theirs:.1f}", f"{ours:.1f}", f"{a['fun']:.2g}", f"{b['fun']:.2g}"]
        )
    header = ["D", "updating", "SciPy s", "compat s", "SciPy's value", "compat's value"]
    show("100,000 evaluations of a NumPy function, compilation included", header, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {"steps": steps, "workers": workers, "occupancy": occupancy, "compat": compat}
    for part in sys.argv[1:] or parts:
        parts[part]()

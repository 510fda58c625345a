"""Python objectives: two workers against one, ``compat`` against SciPy, and ``auto``'s latency.

python -m bench.host
"""

import time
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


def compat() -> None:
    rows = []
    for dim, updating in (10, "immediate"), (10, "deferred"), (30, "immediate"):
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


def latency() -> None:
    rows = []
    for dim in 2, 5:

        def solve(dim: int = dim) -> Any:
            return jaxde.minimize(rosenbrock, [(-5, 10)] * dim).fun

        first, value = timed(solve)
        rows.append([dim, f"{first:.1f}", f"{1000 * timed(solve, 5)[0]:.0f}", f"{value:.2g}"])
    show(
        "auto on Rosenbrock, default budget", ["D", "first call s", "later ms", "final value"], rows
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    latency()
    workers()
    compat()

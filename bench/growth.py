"""How time and memory grow with each size, and what the main job needs. Each in a new process.

python -m bench.growth
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from typing import Any

import jax

import jaxde
from bench.timing import processes, rosenbrock, show, timed

BASE = {"runs": 1, "members": 100, "dim": 30, "generations": 100}
STEPS = {
    "runs": (1_000, 10_000),
    "members": (10_000, 100_000),
    "dim": (1_000, 10_000),
    "generations": (10_000, 100_000),
}
MAIN_JOB = ["run", "cec2005-f9", "--dim", "30", "--algorithm", "dn-dade", "--runs", "50"]


def _megabytes(usage: Any) -> str:
    return f"{usage.ru_maxrss / (1e6 if sys.platform == 'darwin' else 1e3):,.0f}"


def measure(name: str, sizes: dict[str, int]) -> tuple[float, str]:
    jax.config.update("jax_enable_x64", True)
    method, box = jaxde.algorithms.get(name, population=sizes["members"]), [(-5, 10)] * sizes["dim"]

    def solve(runs: int, generations: int) -> Any:
        return jaxde.minimize(
            rosenbrock, box, algorithm=method, runs=runs, max_generations=generations
        )

    solve(1, 1)
    seconds, _ = timed(lambda: solve(sizes["runs"], sizes["generations"]), 2)
    return seconds, _megabytes(resource.getrusage(resource.RUSAGE_SELF))


def growth() -> None:
    rows = []
    for name in "de", "dn-dade":
        for axis, steps in STEPS.items():
            found = []
            for size in steps:
                with processes(1) as pool:
                    found.append(pool.submit(measure, name, {**BASE, axis: size}).result())
            (short, small), (long, large) = found
            sizes = f"{steps[0]:,} to {steps[1]:,}"
            rows.append(
                [
                    name,
                    axis,
                    sizes,
                    f"{short:.2f} to {long:.2f}",
                    f"{long / short:.1f}",
                    f"{small} to {large}",
                ]
            )
    show(f"Ten times one size of {BASE}", ["", "size", "", "seconds", "factor", "peak MB"], rows)


def main_job() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for label in "first call", "second call, from the cache":
            began, quiet = time.perf_counter(), subprocess.DEVNULL
            command = [sys.executable, "-m", "jaxde", *MAIN_JOB]
            child = subprocess.Popen(
                command,
                stdout=subprocess.PIPE,
                stderr=quiet,
                text=True,
                env={**os.environ, "XDG_CACHE_HOME": cache},
            )
            times = [line.split()[-2] for line in child.stdout or () if " time " in line]
            usage = os.wait4(child.pid, 0)[2]
            rows.append([label, f"{time.perf_counter() - began:.1f}", *times, _megabytes(usage)])
    show("jaxde " + " ".join(MAIN_JOB), ["", "seconds in all", "compile", "run", "peak MB"], rows)


if __name__ == "__main__":
    main_job()
    growth()

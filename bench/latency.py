"""The first call in a new process, and repeated small calls, beside another checkout.

python -m bench.latency [--beside FOLDER]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.timing import show

FIRST = """
import time, jax, jax.numpy as jnp
began = time.perf_counter()
import jaxde
float(jaxde.minimize(lambda x: jnp.sum(x**2), [(-5, 5)] * 5, algorithm={!r}).fun)
print(time.perf_counter() - began)
"""
REPEATED = """
import time, psutil, jax.numpy as jnp, jaxde
same = lambda x: jnp.sum((x - 0.5) ** 2)
def call(k):
    fun = (lambda x: jnp.sum((x - k / 1000) ** 2)) if {} else same
    began = time.perf_counter()
    float(jaxde.minimize(fun, [(-5, 5)] * 5, algorithm="de", max_evals=1000, seed=k).fun)
    return time.perf_counter() - began
[call(k) for k in range(100)]
before = psutil.Process().memory_info().rss
print(1000 * sorted(map(call, range(1000)))[500])
print((psutil.Process().memory_info().rss - before) / 1e6)
"""


def figures(checkout: Path, code: str) -> list[float]:
    """What the code prints in a new process with no compilation cache."""
    env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    env["PYTHONPATH"] = str(checkout.resolve())
    subprocess.run([sys.executable, "-m", "compileall", "-q", checkout / "jaxde"], check=True)
    command = [sys.executable, "-c", code]
    out = subprocess.check_output(command, env=env, cwd=tempfile.gettempdir(), text=True)
    return [float(word) for word in out.split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="a checkout of another version")
    parser.add_argument("--algorithms", nargs="*", default=["de", "dn-dade", "auto"])
    parser.add_argument("--repeats", type=int, default=5)
    options, here = parser.parse_args(), Path(__file__).parents[1]
    cases = [(f"first call, {a}, s", FIRST.format(a), FIRST.format(a)) for a in options.algorithms]
    cases.append(("small call, ms (here a new lambda each time)", *map(REPEATED.format, (1, 0))))
    rows = []
    for label, ours, theirs in cases:
        sides = [(here, ours), (options.beside, theirs)][: 1 + bool(options.beside)]
        turns = [[figures(*side) for side in sides] for _ in range(options.repeats)]
        best = [min(side) for side in zip(*turns, strict=True)]
        ratio = [f"{best[0][0] / best[1][0]:.2f}"] if options.beside else []
        rows.append([label, *(f"{side[0]:.2f}" for side in best), *ratio])
    rows.append(["MB gained in 1,000 such calls", *(f"{side[1]:.1f}" for side in best)])
    show("Latency", ["", "here", "beside", "ratio"][: len(rows[0])], rows)


if __name__ == "__main__":
    main()

"""From ``import jaxde`` to the answer in a new process, and small calls, beside another checkout.

python -m bench.latency [--beside FOLDER]
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.timing import show

SCRIPT = """
import time, jax, jax.numpy as jnp, numpy as np
began = time.perf_counter()
import jaxde
box, t = [(-5, 5)] * {dim}, np.linspace(-1, 1, 200)
float({call})
print(time.perf_counter() - began)
"""
SPHERE = "jaxde.minimize(lambda x: jnp.sum(x**2), box).fun"
OTHER = "jaxde.minimize(lambda x: jnp.sum(jnp.abs(x - 1) ** {turn} + jnp.cos(x)), box).fun"
HOST = "jaxde.minimize(jaxde.host(lambda x: (x**2).sum(1), vectorized=True), box).fun"
FIT = "jaxde.fit(lambda p, t: jnp.cos(3 * t[:, None] * jnp.arange(len(p))) @ p, t, t**2, box).rss"
CASES = {  # what has run before, and what is timed
    "the first call ever": (None, SPHERE),
    "the same script again": (SPHERE, SPHERE),
    "another objective": (SPHERE, OTHER),
    "a host function again": (HOST, HOST),
    "a fit again": (FIT, FIT),
}
REPEATED = """
import time, psutil, jax.numpy as jnp, jaxde
def call(k):
    began = time.perf_counter()
    fun = lambda x: jnp.sum((x - k / 1000) ** 2)
    float(jaxde.minimize(fun, [(-5, 5)] * 5, seed=k, {}).fun)
    return time.perf_counter() - began
first = [call(k) for k in range(100)]
before = psutil.Process().memory_info().rss
print(1000 * sorted(map(call, range(300)))[150], 1000 * first[1])
print((psutil.Process().memory_info().rss - before) / 1e6)
"""


def figures(checkout: Path, code: str, cache: str) -> list[float]:
    """What the code prints in a new process, with its cache in this folder."""
    env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    env |= {"PYTHONPATH": str(checkout.resolve()), "JAXDE_CACHE": cache}
    command = [sys.executable, "-c", code]
    out = subprocess.check_output(command, env=env, cwd=tempfile.gettempdir(), text=True)
    return [float(word) for word in out.split()]


def seconds(sides: list[Path], case: str, dim: int, repeats: int) -> list[float]:
    """The shortest of each side. They take turns, because a shared machine's speed drifts."""
    (earlier, timed), turns = CASES[case], []
    with tempfile.TemporaryDirectory() as kept:
        if earlier:
            figures(sides[0], SCRIPT.format(dim=dim, call=earlier), kept)
        for turn in range(repeats):
            code = SCRIPT.format(dim=dim, call=timed.format(turn=turn + 2))
            cache = kept if earlier else f"{kept}/{turn}"
            turns.append([figures(side, code, cache)[0] for side in sides])
    return [min(side) for side in zip(*turns, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="words of the rows that are wanted")
    parser.add_argument("--beside", type=Path, help="a checkout of another version")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    sides, rows = [Path(__file__).parents[1], *filter(None, [options.beside])], []
    for side in sides:
        subprocess.run([sys.executable, "-m", "compileall", "-q", side / "jaxde"], check=True)

    def note(label: str, found: list[float]) -> None:
        rows.append([label, *(f"{a:.2f}" for a in [*found, *(found[0] / b for b in found[1:])])])

    def is_wanted(label: str) -> bool:
        return any(word in label for word in options.cases or [""])

    for case, dim in itertools.product(filter(is_wanted, CASES), (5, 30)):
        note(f"{case}, {dim} variables, s", seconds(sides, case, dim, options.repeats))
    for given in ('algorithm="de", max_evals=1000', 'algorithm="auto"') * is_wanted("repeated"):
        found = [figures(side, REPEATED.format(given), "0") for side in sides]
        labels = "repeated, ms", "the second call, ms", "MB gained in 300 calls"
        for label, *each in zip(labels, *found, strict=True):
            note(f"{label}: {given}", [max(a, 0.01) for a in each])
    show("Latency", ["", "here", "beside", "ratio"][: len(rows[0])], rows)


if __name__ == "__main__":
    main()

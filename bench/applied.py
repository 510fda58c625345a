"""Search quality on fits, clusters and constrained problems: runs that reach the known optimum.

python -m bench.applied [nist] [clusters] [engineering] [constrained] [--nist FOLDER] [--peers]
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxde
from bench import peers, problems
from bench.timing import show, variant

ENGINEERING = [
    "spring",
    "speed-reducer",
    "welded-beam",
    "three-bar-truss",
    "pressure-vessel",
    "gear-train",
]
PEER_RUNS = 5


def peer_hits(problem: Any) -> list[str]:
    """jSO on the same budget, and SciPy with its defaults, but on whole batches."""
    batch, box = jax.jit(jax.vmap(problem.fun)), [tuple(pair) for pair in problem.bounds]

    def values(points: Any) -> list[float]:
        padded = np.resize(points, (64 * -(-len(points) // 64), len(box)))  # few shapes to compile
        return np.nan_to_num(np.asarray(batch(padded))[: len(points)], nan=1e300).tolist()

    jso = [peers.minion("jSO", values, box, 10_000 * len(box), seed) for seed in range(PEER_RUNS)]
    with np.errstate(all="ignore"):
        scipy = [peers.scipy_batched(values, box, seed) for seed in range(PEER_RUNS)]
    return [
        f"{np.sum(np.array(found) - problem.optimum <= problem.accuracy)}/{PEER_RUNS}"
        for found in (jso, scipy)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=["clusters", "engineering", "constrained"])
    parser.add_argument(
        "--nist", type=Path, help="a folder with NIST StRD's nonlinear regression files"
    )
    parser.add_argument(
        "--peers", action="store_true", help="jSO and SciPy too, where there are no constraints"
    )
    parser.add_argument("--solvers", nargs="+", default=["auto"], metavar="NAME[:NAME=VALUE]")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if "nist" in options.suites and options.nist is None:
        parser.error("the suite nist needs --nist FOLDER")
    jax.config.update("jax_enable_x64", True)
    suites = {
        "nist": lambda: [problems.nist(options.nist, name) for name in problems.NIST_MODELS],
        "clusters": lambda: [jaxde.problems.get(f"lennard-jones-{n}") for n in (5, 6, 7, 13)],
        "engineering": lambda: [jaxde.problems.get(name) for name in ENGINEERING],
        "constrained": problems.constrained,
    }
    for suite in options.suites:
        runs, rows = 5 if suite == "nist" else 10, []
        with_peers = options.peers and suite in ("nist", "clusters")
        for problem in suites[suite]():
            row = [problem.name]
            for method in map(variant, options.solvers):
                result = jaxde.minimize(
                    problem, algorithm=method, runs=runs, seed=options.seed, target=problem.accuracy
                )
                row.append(f"{np.sum(result.success & (result.fun <= problem.accuracy))}/{runs}")
            rows.append(row + (peer_hits(problem) if with_peers else []))
            jax.clear_caches()
        show(suite, ["", *options.solvers, *(["jSO", "SciPy"] if with_peers else [])], rows)


if __name__ == "__main__":
    main()

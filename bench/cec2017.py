"""Search quality on CEC2017's 29 functions as host objectives: the geometric mean of 1 + error.

python -m bench.cec2017 --dim 30 --runs 5 --solvers auto jSO L-SRTDE
"""

import argparse
import functools
from typing import Any

import jax
import numpy as np

import jaxde
from bench import peers
from bench.timing import processes, show, variant

MINION = {"jSO": "jSO", "L-SRTDE": "LSRTDE", "L-SHADE": "LSHADE"}
SUITES = {
    2017: [1, *range(3, 31)],  # the organisers withdrew F2
    2014: list(range(1, 31)),
}


def error(solver: str, year: int, dim: int, case: tuple[int, int]) -> float:
    import minionpy

    (number, seed), box, evals = case, [(-100.0, 100.0)] * dim, 10_000 * dim
    function = getattr(minionpy, f"CEC{year}Functions")(number, dim)
    if solver in MINION:
        return peers.minion(MINION[solver], function, box, evals, seed) - 100 * number

    def errors(points: Any) -> np.ndarray:
        return np.array(function(points.tolist())) - 100 * number

    jax.config.update("jax_enable_x64", True)
    options = {"algorithm": variant(solver), "max_evals": evals, "target": 1e-8, "seed": seed}
    return float(jaxde.minimize(jaxde.host(errors, vectorized=True), box, **options).fun)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--year", type=int, choices=SUITES, default=2017)
    parser.add_argument("--dim", type=int, default=30)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0, help="the first one")
    parser.add_argument("--solvers", nargs="+", default=["auto", "jSO", "L-SRTDE"])
    options = parser.parse_args()
    numbers, rows = SUITES[options.year], []
    cases = [(n, options.seed + run) for n in numbers for run in range(options.runs)]
    with processes() as pool:
        for solver in options.solvers:
            found = pool.map(functools.partial(error, solver, options.year, options.dim), cases)
            logs = np.log1p(np.maximum(list(found), 0)).reshape(len(numbers), -1)
            each = " ".join(
                f"{n}:{e:.3g}"
                for n, e in zip(numbers, np.expm1(logs.mean(1)).round(2), strict=True)
            )
            rows.append([solver, f"{np.exp(logs.mean()):.1f}", each])
    title = f"CEC{options.year}, D = {options.dim}, {options.runs} runs"
    show(title, ["", "geometric mean of 1 + error", "by function"], rows)


if __name__ == "__main__":
    main()

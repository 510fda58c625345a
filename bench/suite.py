"""A whole study in JAX, beside minionpy's C++ on all cores: L-SHADE on CEC2017, 30 variables.

python -m bench.suite [--runs 51] [--peer-runs 51]

jaxde's time includes compiling, with the cache off. The peer's is scaled to as many runs.
"""

import argparse
import functools
import os

import jax
import numpy as np

import jaxde
from bench.cec2017 import SUITES, error
from bench.timing import processes, show, timed

DIM = 30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=51)
    parser.add_argument("--peer-runs", type=int, default=51)
    options = parser.parse_args()
    os.environ["JAXDE_CACHE"] = "0"
    jax.config.update("jax_enable_x64", True)

    run = functools.partial(jaxde.study.compare, "l-shade", "cec2017", dim=DIM, runs=options.runs)
    seconds, study = timed(run)
    found = {"jaxde": (options.runs, seconds, [run["error"] for run in study.runs])}
    cases = [(number, seed) for number in SUITES[2017] for seed in range(options.peer_runs)]
    with processes() as pool:
        peer = functools.partial(error, "L-SHADE", 2017, DIM)
        found["minionpy"] = options.peer_runs, *timed(lambda: list(pool.map(peer, cases)))
    rows = [
        [name, runs, f"{took:.0f}", f"{took * options.runs / runs:.0f}"]
        + [f"{np.exp(np.log1p(np.maximum(errors, 0)).mean()):.1f}"]
        for name, (runs, took, errors) in found.items()
    ]
    header = ["", "runs", "seconds", f"for {options.runs} runs", "geometric mean of 1 + error"]
    show(f"L-SHADE on CEC2017, D = {DIM}", header, rows)


if __name__ == "__main__":
    main()

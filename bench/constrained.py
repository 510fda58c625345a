"""COCO's bbob-constrained, as host functions: the problems whose final target, 1e-8, is hit.

python -m bench.constrained --dim 10 --evals 20000 --instance 1
"""

import argparse
import contextlib
import functools
from typing import Any

import jax
import numpy as np

import jaxde
from bench.bbob import Finished
from bench.timing import processes, show, variant


def slsqp(fun: Any, rules: Any, box: np.ndarray, seed: int) -> None:
    """From random points, until ``fun`` ends it."""
    from scipy.optimize import minimize

    random, inside = np.random.default_rng(seed), {"type": "ineq", "fun": lambda x: -rules(x)}
    while True:
        start, options = random.uniform(*box.T), {"ftol": 1e-14, "maxiter": 300}
        minimize(fun, start, method="SLSQP", bounds=box, constraints=inside, options=options)


def hit(solver: str, dim: int, evals: int, instance: int, number: int) -> bool:
    import cocoex

    which = f"dimensions:{dim} function_indices:{number}"
    suite = cocoex.Suite("bbob-constrained", f"instances:{instance}", which)
    problem = suite[0]
    box = np.stack([problem.lower_bounds, problem.upper_bounds], axis=1)

    def fun(x: np.ndarray) -> float:
        if problem.final_target_hit or problem.evaluations >= evals:
            raise Finished
        return problem(x)

    with contextlib.suppress(Finished):
        if solver == "SLSQP":
            slsqp(fun, problem.constraint, box, number)
        jax.config.update("jax_enable_x64", True)
        options = {"algorithm": variant(solver), "max_evals": evals, "seed": number}
        jaxde.minimize(jaxde.host(fun), box, constraints=jaxde.host(problem.constraint), **options)
    return bool(problem.final_target_hit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--evals", type=int, default=20_000)
    parser.add_argument("--instance", type=int, default=1)
    parser.add_argument("--solvers", nargs="+", default=["auto", "SLSQP"])
    options, rows = parser.parse_args(), []
    with processes() as pool:
        for solver in options.solvers:
            attempt = functools.partial(hit, solver, options.dim, options.evals, options.instance)
            hits = np.array(list(pool.map(attempt, range(1, 55))))
            missed = " ".join(f"f{f + 1}" for f in np.flatnonzero(~hits))
            rows.append([solver, f"{hits.sum()} of 54", missed])
    title = f"bbob-constrained, D = {options.dim}, instance {options.instance}"
    show(title, ["", "final target hit", "missed"], rows)


if __name__ == "__main__":
    main()

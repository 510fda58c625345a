"""Search quality on BBOB's 24 functions as host objectives: the share of 51 targets reached.

python -m bench.bbob --dim 10 --evals 100000 --instances 1 2 3 --plot bbob.png
python -m bench.bbob --dim 10 --evals 300 --solvers auto SLSQP lq-CMA-ES
"""

import argparse
import functools
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxde
from bench import peers
from bench.timing import processes, show, variant

TARGETS = 10 ** np.linspace(2, -8, 51)
MINION = {"jSO": "jSO", "L-SHADE": "LSHADE", "LSHADE-cnEpSin": "LSHADE_cnEpSin"}
SOLVERS = ["auto", *MINION, "BIPOP-CMA-ES", "SciPy"]


class Finished(Exception):
    """The last target is reached, or the budget is spent."""


class Recorder:
    """A BBOB function of rows of points, which notes when each target was first reached."""

    def __init__(self, function: int, instance: int, dim: int, evals: int, digits: int) -> None:
        import ioh

        self.problem, self.evals, self.spent = ioh.get_problem(function, instance, dim), evals, 0
        self.digits = digits
        self.reached = np.full(len(TARGETS), np.inf)

    @property
    def finished(self) -> bool:
        return self.spent >= self.evals or self.reached[-1] < np.inf

    def __call__(self, points: Any) -> list[float]:
        if self.finished:
            raise Finished
        values = np.array(self.problem(np.asarray(points).tolist()))
        errors = values[: self.evals - self.spent] - self.problem.optimum.y
        for target in np.flatnonzero((errors.min() <= TARGETS) & np.isinf(self.reached)):
            self.reached[target] = self.spent + 1 + np.argmax(errors <= TARGETS[target])
        self.spent += len(values)
        return [float(f"{a:.{self.digits}g}") for a in values] if self.digits else values.tolist()


def solve(solver: str, fun: Recorder, dim: int, seed: int) -> None:
    box, evals = [(-5.0, 5.0)] * dim, fun.evals
    if solver in MINION:
        peers.minion(MINION[solver], fun, box, evals, seed)
    elif solver == "SciPy":
        peers.scipy_batched(fun, box, seed, maxiter=evals, tol=0)
    elif solver == "BIPOP-CMA-ES":
        import cma

        start = functools.partial(np.random.default_rng(seed).uniform, -4, 4, dim)
        options = {"bounds": [-5, 5], "verbose": -9, "seed": seed, "maxfevals": evals}
        cma.fmin2(None, start, 2, options, parallel_objective=fun, restarts=9, bipop=True)
    elif solver == "SLSQP":
        from scipy.optimize import minimize

        random, start = np.random.default_rng(seed), np.zeros(dim)
        while True:  # until the recorder ends it
            options = {"ftol": 1e-15, "maxiter": evals}
            minimize(lambda x: fun([x])[0], start, method="SLSQP", bounds=box, options=options)
            start = random.uniform(-4, 4, dim)
    elif solver == "lq-CMA-ES":
        import cma

        options = {"bounds": [-5, 5], "verbose": -9, "seed": seed, "maxfevals": evals}
        cma.fmin_lq_surr2(lambda x: fun([x])[0], np.zeros(dim), 2, options, restarts=9)
    else:
        jax.config.update("jax_enable_x64", True)
        objective = jaxde.host(fun, vectorized=True)
        jaxde.minimize(objective, box, algorithm=variant(solver), max_evals=evals, seed=seed)


def attempt(solver: str, dim: int, evals: int, digits: int, case: tuple[int, int]) -> list[float]:
    """When each target was reached."""
    fun = Recorder(*case, dim, evals, digits)
    try:
        solve(solver, fun, dim, seed=1000 * case[1] + case[0])
    except (Finished, RuntimeError):  # the peers wrap our exception in their own
        if not fun.finished:
            raise
    return fun.reached.tolist()


def plot(found: dict[str, Any], options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes, budget = figure.add_subplot(), np.geomspace(100, options.evals, 200)
    for solver, reached in found.items():
        shares = np.mean(np.ravel(reached)[:, None] <= budget, axis=0)
        axes.semilogx(
            budget,
            shares,
            label=f"{solver} ({shares[-1]:.3f})",
            lw=2.5 if solver == "auto" else 1.3,
        )
    axes.set(
        xlabel="evaluations",
        ylabel="share of targets reached",
        ylim=(0, 1),
        title=f"BBOB, {options.dim} variables",
    )
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    figure.savefig(options.plot, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--evals", type=int, default=100_000)
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--functions", type=int, nargs="+", default=list(range(1, 25)))
    parser.add_argument("--solvers", nargs="+", default=SOLVERS)
    parser.add_argument("--digits", type=int, default=0, help="round the values to so many")
    parser.add_argument("--keep", type=Path, help="a folder that keeps each solver's results")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    cases = [
        (function, instance) for function in options.functions for instance in options.instances
    ]
    found = {}
    with processes() as pool:
        for solver in options.solvers:
            job = solver, options.dim, options.evals, options.digits
            kept = options.keep and options.keep / f"{job} {options.instances} {len(cases)}.json"
            if kept and kept.exists():
                found[solver] = json.loads(kept.read_text())
                continue
            found[solver] = list(
                pool.map(
                    functools.partial(attempt, *job),
                    cases,
                )
            )
            if kept:
                kept.parent.mkdir(parents=True, exist_ok=True)
                kept.write_text(json.dumps(found[solver]))
    rows = []
    for solver, reached in found.items():
        shares = np.isfinite(reached).reshape(len(options.functions), -1).mean(axis=1)
        rows.append(
            [
                solver,
                f"{shares.mean():.3f}",
                " ".join(
                    f"f{options.functions[f]}:{shares[f]:.2f}" for f in np.flatnonzero(shares < 1)
                ),
            ]
        )
    title = f"BBOB, D = {options.dim}, {options.evals:,} evaluations, instances {options.instances}"
    show(title, ["", "share of targets", "not always solved"], rows)
    if options.plot:
        plot(found, options)


if __name__ == "__main__":
    main()

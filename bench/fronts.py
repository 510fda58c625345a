"""Several objectives, beside pygmo's NSGA-II and MOEA/D and pymoo's NSGA-II and NSGA-III.

python -m bench.fronts [quality] [others] [many] [speed] [memory]

"quality" is ZDT, DTLZ, rotated forms of them and two designs. "others" is WFG and CEC2009.
"many" has four to six objectives, and fronts that reference directions do not suit.
"""

import argparse
import resource
import subprocess
import sys
from typing import Any

import jax
import moocore
import numpy as np

import jaxde
from bench import front_problems
from bench.front_problems import Case
from bench.timing import cores, processes, show, timed

SIZE, EVALS = 100, 25_000
PEERS = "pygmo NSGA-II", "pygmo MOEA/D", "pymoo NSGA-II", "pymoo NSGA-III"


class _ForPygmo:
    def __init__(self, name: str) -> None:
        self.name = name

    def fitness(self, x: np.ndarray) -> np.ndarray:
        return front_problems.get(self.name).values(x[None])[0]

    def batch_fitness(self, x: np.ndarray) -> np.ndarray:
        case = front_problems.get(self.name)
        return case.values(x.reshape(-1, len(case.bounds))).ravel()

    def get_bounds(self) -> Any:
        return tuple(front_problems.get(self.name).bounds.T)

    def get_nobj(self) -> int:
        return len(front_problems.get(self.name).ideal)


def _pygmo(peer: str, problem: Any, seed: int, batches: bool = True) -> np.ndarray:
    import pygmo

    problem, generations = pygmo.problem(problem), EVALS // SIZE - 1
    if "NSGA" in peer:
        method = pygmo.nsga2(generations, seed=seed)
        if batches:
            method.set_bfe(pygmo.bfe())
    else:  # its grid of directions allows only some sizes
        weights = "grid" if problem.get_nobj() == 2 else "low discrepancy"
        method = pygmo.moead(generations, weights, seed=seed)
    return pygmo.algorithm(method).evolve(pygmo.population(problem, SIZE, seed=seed)).get_f()


def _pymoo(peer: str, case: Case, seed: int) -> np.ndarray:
    from pymoo.algorithms.moo import nsga2, nsga3
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize
    from pymoo.util.ref_dirs import get_reference_directions

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"] = case.values(x)
            if case.limits:
                out["G"] = case.limits(x)

    (low, high), count = case.bounds.T, len(case.ideal)
    rules = case.limits(low[None]).shape[1] if case.limits else 0
    method = nsga2.NSGA2(SIZE)
    if peer.endswith("III"):
        kind = ("das-dennis", count) if count <= 3 else ("energy", count, SIZE)
        parts = {"n_partitions": 99 if count == 2 else 12} if count <= 3 else {}
        method = nsga3.NSGA3(get_reference_directions(*kind, **parts), SIZE)
    problem = Wrapped(len(low), count, rules, xl=low, xu=high)
    last = minimize(problem, method, ("n_eval", EVALS), seed=seed).pop
    return last.get("F")[last.get("CV")[:, 0] <= 0]


def volume(case: Case, values: np.ndarray) -> float:
    """With the front scaled to the unit cube, up to 1.1 in each objective."""
    scaled = (values - case.ideal) / (case.nadir - case.ideal)
    return moocore.hypervolume(scaled, ref=[1.1] * len(case.ideal)) if len(values) else 0.0


def theirs(peer: str, name: str, seed: int) -> float:
    jax.config.update("jax_enable_x64", True)
    case = front_problems.get(name)
    if peer.startswith("pymoo"):
        return volume(case, _pymoo(peer, case, seed))
    return np.nan if case.limits else volume(case, _pygmo(peer, _ForPygmo(name), seed))


def ours(name: str, runs: int, seed: int = 0, **options: Any) -> list[float]:
    case = front_problems.get(name)
    options |= {"constraints": case.constraints, "max_evals": EVALS, "runs": runs, "seed": seed}
    front = jax.device_get(jaxde.pareto(case.fun, case.bounds, size=SIZE, **options))
    return [volume(case, a[mask]) for a, mask in zip(front.values, front.mask, strict=True)]


def table(pool: Any, names: list[str], runs: int, seed: int) -> None:
    rows, ratios = [], []
    for name in names:
        each = [pool.map(theirs, [p] * runs, [name] * runs, range(runs)) for p in PEERS]
        peers = [np.median(list(found)) for found in each]
        mine = np.median(ours(name, runs, seed))
        ratios.append(mine / best if (best := np.nanmax(peers)) else np.inf if mine else 1)
        rows.append([name, *(f"{a:.4f}" for a in (mine, *peers, ratios[-1]))])
    show(f"Median hypervolume of {runs} runs", ["", "jaxde", *PEERS, "to the best"], rows)
    print(f"median ratio {np.median(ratios):.4f}, least {min(ratios):.4f}")


def _timed_run(peer: str, seed: int) -> float:
    """With the peer's own ZDT1, which in pygmo is C++."""
    import pygmo
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    if peer.startswith("pygmo"):
        values = _pygmo(peer, pygmo.zdt(1, 30), seed, batches=False)
    else:
        values = minimize(get_problem("zdt1"), NSGA2(SIZE), ("n_eval", EVALS), seed=seed).F
    return moocore.hypervolume(values, ref=[1.1, 1.1])


def speed(pool: Any, runs: int = 20) -> None:
    def mine() -> Any:
        return jaxde.pareto(jaxde.problems.get("zdt1"), runs=runs).hypervolume([1.1, 1.1])

    sides = {"jaxde": mine}
    for peer in PEERS[::2]:
        list(pool.map(_timed_run, [peer] * cores(), range(cores())))  # imports
        sides[peer] = lambda p=peer: list(pool.map(_timed_run, [p] * runs, range(runs)))
    first = timed(mine)[0]
    turns = [[timed(work) for work in sides.values()] for _ in range(3)]
    best = [min(side, key=lambda found: found[0]) for side in zip(*turns, strict=True)]
    rows = [
        [name, f"{seconds:.2f}", f"{seconds / best[0][0]:.1f}", f"{np.median(volumes):.4f}"]
        for name, (seconds, volumes) in zip(sides, best, strict=True)
    ]
    show(f"{runs} runs of ZDT1, on all cores", ["", "s", "against jaxde", "hypervolume"], rows)
    print(f"jaxde's first call: {first:.1f} s")


def memory() -> None:
    call = "jaxde.pareto(jaxde.problems.get('zdt1'), size=10_000, max_generations=100)"
    code = f"import jax, jaxde; jax.config.update('jax_enable_x64', True); print({call}.mask.sum())"
    seconds, _ = timed(lambda: subprocess.run([sys.executable, "-c", code], check=True).returncode)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(f"10,000 members, 100 generations: {seconds:.0f} s, {peak:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["memory", "speed", *front_problems.SUITES])
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if "memory" in given.parts:  # first, since the peak is that of all child processes
        memory()
    with processes() as workers:
        if "speed" in given.parts:
            speed(workers)
        for part, names in front_problems.SUITES.items():
            if part in given.parts:
                table(workers, names, given.runs, given.seed)

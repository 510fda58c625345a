"""Search quality on real problems as host objectives: CEC2011's, and those of `real_problems.py`.

python -m bench.real cec2011 --evals 50000 --solvers auto arrde ARRDE jSO SciPy
python -m bench.real tuned-on held-out

Each solver is set against minionpy's ARRDE: by the chance that its run ends below one of the
peer's, with ties as half.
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
from bench.real_problems import HELD_OUT, TUNED_ON, Real
from bench.timing import processes, show, variant

PEER = "ARRDE"
SETS = {
    # 3 and 4 have one variable, every method solves 8, and 10 is four times as slow as any other.
    "cec2011": [str(n) for n in (1, 2, 5, 6, 7, 9, *range(11, 23))],
    "tuned-on": [*TUNED_ON],
    "held-out": [*HELD_OUT],
}
_TIE = 1e-8  # relative, or absolute near 0


def problem(name: str) -> Real:
    if not name.isdigit():
        return (TUNED_ON | HELD_OUT)[name]
    import minionpy

    function = minionpy.CEC2011Functions(int(name))
    return Real(function.evaluate, function.get_bounds())


def final_value(solver: str, evals: int, case: tuple[str, int]) -> float:
    (fun, box), seed = problem(case[0]), case[1]
    if solver in (PEER, "jSO"):
        return peers.minion(solver, lambda rows: fun(np.array(rows)).tolist(), box, evals, seed)
    if solver == "SciPy":  # its population has 15 members for each variable
        generations = max(1, evals // (15 * len(box)) - 1)
        return float(peers.scipy_batched(fun, box, seed, maxiter=generations, tol=0, polish=False))
    jax.config.update("jax_enable_x64", True)
    options: Any = {"algorithm": variant(solver), "max_evals": evals, "seed": seed}
    return float(jaxde.minimize(jaxde.host(fun, vectorized=True), box, **options).fun)


def chance_below(own: list[float], other: list[float]) -> float:
    ours, theirs = np.array(own)[:, None], np.array(other)
    return float(np.where(np.isclose(ours, theirs, _TIE, _TIE), 0.5, ours < theirs).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*SETS], help="sets, names or CEC's numbers")
    parser.add_argument("--evals", type=int, default=50_000)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=1, help="the first one")
    parser.add_argument("--solvers", nargs="+", default=["auto", "arrde", "jSO", "SciPy"])
    parser.add_argument("--keep", type=Path, help="a folder that keeps the peers' results")
    given = parser.parse_args()
    seeds, solvers = (
        range(given.seed, given.seed + given.runs),
        [*dict.fromkeys([PEER, *given.solvers])],
    )

    def values(solver: str, name: str) -> list[float]:
        is_peer = given.keep and not solver.islower()
        kept = is_peer and given.keep / f"{solver} {name} {given.evals} {seeds}.json"
        if kept and kept.exists():
            return json.loads(kept.read_text())
        work = functools.partial(final_value, solver, given.evals)
        found = list(pool.map(work, [(name, seed) for seed in seeds]))
        if kept:
            given.keep.mkdir(parents=True, exist_ok=True)
            kept.write_text(json.dumps(found))
        return found

    with processes() as pool:
        for group in given.problems:
            rows, chances = [], []
            for name in SETS.get(group, [group]):
                found = [values(solver, name) for solver in solvers]
                chances.append([chance_below(own, found[0]) for own in found])
                pairs = zip(found, chances[-1], strict=True)
                cells = [f"{np.median(a):.6g}, {max(a):.6g}; {b:.2f}" for a, b in pairs]
                rows.append([name, len(problem(name).box), *cells])
            rows.append(["all", "", *(f"{a:.2f}" for a in np.mean(chances, axis=0))])
            title = f"{group}, {given.evals:,} evaluations: the median run, the worst; the chance"
            show(title, ["", "D", *solvers], rows)


if __name__ == "__main__":
    main()

"""Two reals, an integer and two choices that interact, beside Optuna at an equal budget.

python -m bench.mixed --evals 300 1000
"""

import argparse
import functools
from typing import Any

import numpy as np

import jaxde
from bench.timing import show, timed

METALS = ["steel", "brass", "zinc", "copper", "tin", "nickel"]
SHAPES = ["rod", "tube", "beam", "plate", "ring", "cone"]
_RANDOM = np.random.default_rng(0)
# Each pair of options has a price of its own, and its own best values of the other variables.
_PRICES, _CENTRES = _RANDOM.permutation(36).reshape(6, 6) / 10, _RANDOM.uniform(-1, 1, (6, 6, 3))
SOLVED, PEER_EVALS = 1e-3, 1000  # Optuna's time grows with the square of the budget


def cost(p: dict[str, Any]) -> float:
    pair = METALS.index(p["metal"]), SHAPES.index(p["shape"])
    a, b, n = _CENTRES[pair]
    misses = (p["a"] - a) ** 2 + (p["b"] - b) ** 2 + 0.1 * (p["n"] - round(5 + 3 * n)) ** 2
    return float(_PRICES[pair] + misses)


def space(seed: int) -> dict[str, Any]:
    """With the options in an order of the seed's."""
    metals, shapes = (np.random.default_rng(seed).permutation(a).tolist() for a in (METALS, SHAPES))
    choices = {"metal": jaxde.Choice(metals), "shape": jaxde.Choice(shapes)}
    return {"a": (-3, 3), "b": (-3, 3), "n": jaxde.Integer(1, 10), **choices}


def ours(evals: int, seed: int) -> float:
    return float(jaxde.minimize(jaxde.host(cost), space(seed), max_evals=evals, seed=seed).fun)


def optunas(evals: int, seed: int) -> float:
    import optuna

    def trial(t: Any) -> float:
        reals = {name: t.suggest_float(name, -3, 3) for name in "ab"}
        picks = {k: t.suggest_categorical(k, v) for k, v in (("metal", METALS), ("shape", SHAPES))}
        return cost({**reals, **picks, "n": t.suggest_int("n", 1, 10)})

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(trial, evals)
    return study.best_value


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evals", type=int, nargs="+", default=[300, 1000, 5000, 20_000])
    rows = []
    for evals in parser.parse_args().evals:
        for name, solver in [("jaxde", ours), ("Optuna's TPE", optunas)][
            : 1 + (evals <= PEER_EVALS)
        ]:
            seconds, values = np.transpose(
                [timed(functools.partial(solver, evals, s)) for s in range(10)]
            )
            rows.append(
                [
                    name,
                    evals,
                    f"{np.sum(values < SOLVED)} of 10",
                    f"{np.median(values):.2g}",
                    f"{seconds.mean():.2f}",
                ]
            )
    show(
        "A mixed problem",
        ["", "evaluations", "solved", "median", "s a run, with compilation"],
        rows,
    )

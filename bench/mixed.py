"""Reals, integers and choices that interact, beside Optuna's TPE at an equal budget.

python -m bench.mixed --evals 100 300
"""

import argparse
import functools
import math
from typing import Any

import numpy as np

import jaxde
from bench.timing import show, timed
from jaxde import Choice, Integer, Real

METALS = ["steel", "brass", "zinc", "copper", "tin", "nickel"]
SHAPES = ["rod", "tube", "beam", "plate", "ring", "cone"]
_RANDOM = np.random.default_rng(0)
# Each pair of options has a price of its own, and its own best values of the other variables.
_PRICES, _CENTRES = _RANDOM.permutation(36).reshape(6, 6) / 10, _RANDOM.uniform(-1, 1, (6, 6, 3))
_TABLE = _RANDOM.random((6, 6))
PEER_EVALS = 1000  # Optuna's time grows with the square of the budget


def pairs(p: dict[str, Any]) -> float:
    pair = METALS.index(p["metal"]), SHAPES.index(p["shape"])
    a, b, n = _CENTRES[pair]
    misses = (p["a"] - a) ** 2 + (p["b"] - b) ** 2 + 0.1 * (p["n"] - round(5 + 3 * n)) ** 2
    return float(_PRICES[pair] + misses)


def training(p: dict[str, Any]) -> float:
    """Shaped like the loss of a network, with a ripple that defeats differences."""
    best_rate, price = {"sgd": (-1, 0.2), "adam": (-3, 0), "rmsprop": (-2.5, 0.1)}[p["method"]]
    rate = math.log10(p["rate"]) - best_rate + 0.1 * (p["layers"] - 4)
    size = math.log2(p["units"] * p["layers"] / 512)
    ripple = 0.01 * math.sin(1e4 * (p["dropout"] + rate)) ** 2
    dropout = (p["dropout"] - 0.3 - 0.05 * size) ** 2
    return price + math.tanh(rate**2 / 2) + 0.05 * size**2 + dropout + ripple


def many_choices(p: dict[str, Any]) -> float:
    picks = [METALS.index(p[f"c{i}"]) for i in range(6)]
    prices = sum(_TABLE[i, pick] - _TABLE[i].min() for i, pick in enumerate(picks))
    return float(prices + (p["a"] - picks[0] / 3) ** 2 + abs(p["b"] + picks[1] / 3))


def rugged(p: dict[str, Any]) -> float:
    z = np.array([p["a"] - 1.3, p["b"] + 0.6, p["c"] - 2, (p["k"] - 13) / 4, (p["m"] - 6) / 4])
    z = np.cumsum(z) / 2
    return float(z @ z + np.sum(1 - np.cos(2 * np.pi * z)))


def gears(p: dict[str, Any]) -> float:
    return abs(1 / 6.931 - p["a"] * p["b"] / (p["c"] * p["d"]))


_SIDE = Real(-3, 3)
PROBLEMS = {
    pairs: {
        "a": _SIDE,
        "b": _SIDE,
        "n": Integer(1, 10),
        "metal": Choice(METALS),
        "shape": Choice(SHAPES),
    },
    training: {
        "rate": Real(1e-6, 1, log=True),
        "dropout": Real(0, 0.9),
        "units": Integer(8, 1024, log=True),
        "layers": Integer(1, 8),
        "method": Choice(["sgd", "adam", "rmsprop"]),
    },
    many_choices: {"a": _SIDE, "b": _SIDE, **{f"c{i}": Choice(METALS) for i in range(6)}},
    rugged: {**dict.fromkeys("abc", Real(-5, 5)), **dict.fromkeys("km", Integer(0, 30))},
    gears: dict.fromkeys("abcd", Integer(12, 60)),
}


def ours(cost: Any, evals: int, seed: int) -> float:
    return float(jaxde.minimize(jaxde.host(cost), PROBLEMS[cost], max_evals=evals, seed=seed).fun)


def optunas(cost: Any, evals: int, seed: int) -> float:
    import optuna

    def suggested(trial: Any, name: str, kind: Any) -> Any:
        if isinstance(kind, Choice):
            return trial.suggest_categorical(name, kind.options)
        suggest = trial.suggest_int if isinstance(kind, Integer) else trial.suggest_float
        return suggest(name, kind.low, kind.high, log=kind.log)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(
        lambda t: cost({k: suggested(t, k, v) for k, v in PROBLEMS[cost].items()}), evals
    )
    return study.best_value


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evals", type=int, nargs="+", default=[100, 300])
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 12], metavar=("FIRST", "END"))
    options, rows = parser.parse_args(), []
    for cost in PROBLEMS:
        for evals in options.evals:
            rows.append([cost.__name__, evals])
            for solver in [ours, optunas][: 1 + (evals <= PEER_EVALS)]:
                runs = [
                    timed(functools.partial(solver, cost, evals, s)) for s in range(*options.seeds)
                ]
                seconds, value = np.median(runs, axis=0)
                rows[-1] += [f"{value:.2g}", f"{1000 * seconds / evals:.1f}"]
    show("Median values", ["", "evaluations", "jaxde", "ms each", "TPE", "ms each"], rows)

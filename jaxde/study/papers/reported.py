"""The numbers that the papers print (``reported.csv``)."""

import csv
import functools
import importlib.resources
import math

import numpy as np

from jaxde.problems import cec2005_data

SOURCES = {
    "dn-dade": "C. Wang, X. Wang, J. Xiao, Y. Ding: Improved Differential Evolution Algorithm "
    "based on Dynamic Adaptive Strategies and Control Parameters",
    "ade": "Z. Huang, Y. Chen: An Improved Differential Evolution Algorithm Based on Adaptive "
    "Parameter, Journal of Control Science and Engineering 2013, 462706",
    "comp3jde": "R. Poláková: Adaptation in Differential Evolution (talk)",
    "addsde": "Adaptive dynamic disturbance strategy for differential evolution, "
    "Applied Sciences 2020, 10, 1972",
    "nmside": "X. Shen, D. Zou, X. Zhang: An Improved Differential Evolution Algorithm with Novel "
    "Mutation Strategy",
}
FIGURES = ("best", "mean", "std", "success_percent", "mean_generations")

SOLVED = 1e-8


@functools.cache
def reported(paper: str, table: int) -> dict[tuple[str, str], dict[str, float]]:
    """A table's legible figures, by function and algorithm."""
    text = importlib.resources.files(__package__).joinpath("reported.csv").read_text("utf-8")
    return {
        (row["function"], row["algorithm"]): {
            name: float(row[name]) for name in FIGURES if row[name]
        }
        for row in csv.DictReader(text.splitlines())
        if (row["paper"], int(row["table"])) == (paper, table)
    }


def impossible(function: str, dim: int, mean: float, runs: int) -> bool:
    """Whether no runs in float64 can have this mean error."""
    # Ackley, Weierstrass and Schaffer's function are bounded above.
    ceilings = {"cec2005-f8": 20 + math.e - 1 / math.e, "cec2005-f11": 4 * dim, "cec2005-f14": dim}
    if function == "cec2005-f1":  # the least error above 0 is one coordinate off by one ulp
        return bool(0 < mean < np.spacing(np.abs(cec2005_data.centre(1, dim))).min() ** 2 / runs)
    return mean > ceilings.get(function, math.inf)

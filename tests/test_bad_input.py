"""Bad input is refused before the first evaluation, with its cause."""

import dataclasses
import math

import jax
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxde
from jaxde.algorithms import get
from tests.helpers import BOX, sphere


def never(x):
    raise AssertionError("the objective was called")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": [(0, 1), (2, 1)]}, "variable 1 .* reversed"),
        ({"bounds": [(0, np.nan)]}, "NaN"),
        ({"bounds": [(0, np.inf)]}, "infinite.*start="),
        ({"bounds": [(-1e308, 1e308)]}, "infinite"),
        ({"bounds": [(0, None)]}, "infinite.*numbers.*start="),
        ({"bounds": [("0", "1")]}, "numbers"),
        ({"bounds": jaxde.Bounds({"w": 0, "act": abs}, 1)}, r"leaf \['act'\].*None"),
        ({"bounds": (-5, 5)}, r"pairs.*\(2,\)"),
        ({"bounds": [(0, 1), (0, 1, 2)]}, "pairs"),
        ({"bounds": []}, "pairs"),
        ({"bounds": None}, "needs bounds"),
        ({"bounds": jaxde.Bounds([0, 0], [1, 1, 1])}, "shape"),
        ({"bounds": jaxde.Bounds({"a": 0}, {"b": 1})}, "structure"),
        ({"bounds": jaxde.Bounds([0], [1], start=([0], [2]))}, "start box"),
        ({"bounds": [(0.2, 0.9)], "integers": [True]}, "no integer"),
        ({"integers": [True] * 3}, r"\(3,\).*\(2,\)"),
        ({"integers": [0, 2]}, "booleans"),
        ({"algorithm": "dndade"}, "did you mean 'dn-dade'"),
        ({"x0": [0, 6]}, "outside"),
        ({"x0": [0, np.nan]}, "outside"),
        ({"x0": [0, 0, 0]}, "shape"),
        ({"x0": np.zeros((101, 2)), "algorithm": get("de", population=100)}, "population=101"),
        ({"max_evals": 0}, "max_evals"),
        ({"max_evals": 10.5}, "whole number"),
        ({"runs": -1}, "runs"),
        ({"tol": -1}, "tol"),
        ({"target": np.nan}, "target"),
        ({"max_time": "soon"}, "max_time"),
        ({"seed": 1.5}, "seed"),
        ({"batching": "pmap"}, "batching"),
        ({"callback": 3}, "callback"),
        ({"constraints": {"type": "ineq"}}, "jaxde.Constraint"),
        ({"constraints": LinearConstraint(np.ones((2, 3)), 0, 1)}, "2 variables"),
        ({"algorithm": get("de", population=10**9)}, r"needs about [\d,.]+ GB"),
        ({"runs": 10**12}, "needs about"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises((ValueError, TypeError, MemoryError), match=words):
        jaxde.minimize(jaxde.host(never), **{"bounds": BOX, **options})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: get("de", population=5, strategy="rand/2/bin"), "at least 6"),
        (lambda: get("de", CR=1.5), r"CR must be a number in \[0, 1\]"),
        (lambda: jaxde.algorithms.DE(F=math.nan), "F must"),
        (lambda: get("de", strategy="rand1bin"), "did you mean 'rand/1/bin'"),
        (lambda: get("jade", popsize=9), "population"),
        (lambda: get("jde", F_min=0.9, F_max=0.2), "F_max"),
        (lambda: get("dn-dade", F_min=1.5, F_max=1), "F_max"),
        (lambda: get("jso", stages=-3), "stages"),
        (lambda: get("shade", H=0), "H must"),
        (lambda: jaxde.problems.get("cec2005-f26"), "did you mean"),
        (lambda: jaxde.problems.get("cec2005-f1", 101), "2 to 100"),
        (lambda: jaxde.problems.get("spring", 5), "3 variables"),
        (lambda: jaxde.host(sphere, workers=0), "workers"),
        (lambda: jaxde.Constraint(sphere, 2, 1), "lower <= upper"),
        (lambda: jaxde.minimize(lambda x: x**2, BOX), r"shape \(2,\)"),
        (lambda: jaxde.minimize(lambda x: None, BOX), "real numbers"),
        (lambda: jaxde.minimize(lambda x: math.sin(x[0]), BOX), "jaxde.host"),
        (lambda: jaxde.minimize(lambda x: np.sin(x).sum(), BOX), "jaxde.host"),
        (lambda: jaxde.minimize(lambda x: 1 if x[0] > 0 else 2, BOX), "jaxde.host"),
        (lambda: jaxde.minimize(lambda x: np.array([x[0], 1.0], float).sum(), BOX), "jaxde.host"),
        (lambda: jax.jit(lambda: jaxde.minimize(sphere, BOX, max_time=1))(), "inside jit"),
    ],
)
def test_bad_calls(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.parametrize("name", jaxde.algorithms.names())
def test_every_parameter_is_checked(name):
    for field in dataclasses.fields(get(name)):
        for bad in "nonsense", math.nan, [1, 2, 9], -3.5:
            if (field.name, bad) != ("optimum", -3.5):
                with pytest.raises((ValueError, TypeError), match=field.name):
                    get(name, **{field.name: bad})

"""Looking into JAX's traced programs."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params


def equations(jaxpr: Any, repeats: float = 1) -> Iterator[tuple[Any, float]]:
    """Every equation, nested ones too, with a guess at how often it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        loops = 100 if equation.primitive.name == "while" else equation.params.get("length", 1)
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner, repeats * loops)


def extent(equation: Any, variables: Any = None) -> int:
    """The number of entries in the largest array that an equation touches."""
    variables = variables or (*equation.invars, *equation.outvars)
    return max((math.prod(getattr(v.aval, "shape", ())) for v in variables), default=0)

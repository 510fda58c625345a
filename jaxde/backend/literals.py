"""A traced function's own numbers. They become data, so that new ones compile nothing."""

from typing import Any

import numpy as np

from jaxde.backend.jaxprs import Jaxpr, JaxprEqn, Literal

_MOST = 256  # beyond this a program is an unrolled loop, which constants keep small

Place = tuple[int, int]  # of an equation, and of one of its inputs


def is_divisor(equation: JaxprEqn, operand: int) -> bool:
    """Whether a literal here is stored as its reciprocal, as XLA would do with a constant."""
    return equation.primitive.name == "div" and operand == 1


def floats_in(jaxpr: Jaxpr) -> dict[Place, Any]:
    """The float literals, such as a number that a lambda closes over."""
    # XLA turns a power with a constant exponent into products and roots.
    exponents = {id(e.invars[1]) for e in jaxpr.eqns if e.primitive.name == "pow"}
    found = {}
    for index, equation in enumerate(jaxpr.eqns):
        for operand, atom in enumerate(equation.invars):
            kind: Any = atom.aval
            if not isinstance(atom, Literal) or kind.shape or kind.dtype.kind != "f":
                continue
            if id(atom) in exponents or any(id(v) in exponents for v in equation.outvars):
                continue
            value = kind.dtype.type(atom.val)
            if is_divisor(equation, operand):
                if not np.finfo(value.dtype).tiny <= abs(value) <= 1 / np.finfo(value.dtype).tiny:
                    continue
                value = 1 / value
            found[index, operand] = value
    return found if len(found) <= _MOST else {}


def by_type(literals: dict[Place, Any]) -> list[dict[Place, Any]]:
    """The literals of each dtype, which travel as one array."""
    groups: dict[Any, dict[Place, Any]] = {}
    for place, value in literals.items():
        groups.setdefault(value.dtype, {})[place] = value
    return list(groups.values())

"""Built-in problems: CEC2005, the papers' classic functions, applied ones, ZDT and DTLZ."""

import functools

from jaxde.core import capacity, checks
from jaxde.core.problem import Problem
from jaxde.problems import applied, cec2005, classic, fronts

__all__ = ["Problem", "get", "names", "pareto_names"]

_FAMILIES = {name: family for family in (cec2005, classic, applied) for name in family.NAMES}
_FIXED_DIMS = {"schaffer-f6": 2, "schaffer-f6-shifted": 2, **applied.DIMS}
_DEFAULT_DIM = 30


def names() -> list[str]:
    """The names that ``get`` takes.

    >>> jaxde.problems.names()[:2]
    ['cec2005-f1', 'cec2005-f2']
    """
    return list(_FAMILIES)


def pareto_names() -> list[str]:
    """The names of the problems with several objectives, which ``get`` also takes.

    Each has ``objectives``, and ``true_front(n)`` for ``n`` rows of values on its front.

    >>> jaxde.problems.get(jaxde.problems.pareto_names()[0]).true_front(2).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    return list(fronts.NAMES)


def get(
    name: str, dim: int | None = None, noise: bool = True, objectives: int | None = None
) -> Problem:
    """A problem by name, in any letter case.

    Args:
        name: one of ``names()`` or ``pareto_names()``.
        dim: the number of variables; by default 30, or the problem's own where that is fixed.
        noise: False switches off the noise of CEC2005 F4, F17, F24 and F25.
        objectives: their number in a DTLZ problem; by default 3.

    >>> float(jaxde.problems.get("sphere", dim=2).fun([3, 4]))
    25.0
    """
    name = checks.known("problem", name, [*_FAMILIES, *fronts.NAMES])
    if name in fronts.NAMES:
        capacity.require_variables(dim := 0 if dim is None else checks.count("dim", dim))
        count = None if objectives is None else checks.count("objectives", objectives, 2)
        return fronts.build(name, dim, count)
    if objectives not in (None, 1):
        raise ValueError(f"{name} has one objective: for several, see pareto_names()")
    fixed = _FIXED_DIMS.get(name)
    dim = fixed or _DEFAULT_DIM if dim is None else checks.count("dim", dim)
    if fixed not in (None, dim):
        raise ValueError(f"{name} has {fixed} variables, not {dim}: leave dim out")
    capacity.require_variables(dim)
    return _build(name, dim, bool(noise))


def fixed_dim(name: str) -> int | None:
    """The number of variables of a problem that has only one size."""
    if str(name).lower() in fronts.NAMES:
        raise ValueError(f"{name} has several objectives: it is for jaxde.pareto")
    return _FIXED_DIMS.get(checks.known("problem", name, _FAMILIES))


@functools.lru_cache(maxsize=128)
def _build(name: str, dim: int, noise: bool) -> Problem:
    return _FAMILIES[name].build(name, dim, noise)

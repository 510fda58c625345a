"""Built-in problems: CEC2005, the papers' classic functions, and applied ones."""

import functools

from jaxde.core import capacity, checks
from jaxde.core.problem import Problem
from jaxde.problems import applied, cec2005, classic

__all__ = ["Problem", "get", "names"]

_FAMILIES = {name: family for family in (cec2005, classic, applied) for name in family.NAMES}
_FIXED_DIMS = {"schaffer-f6": 2, "schaffer-f6-shifted": 2, **applied.DIMS}
_DEFAULT_DIM = 30


def names() -> list[str]:
    """The names that ``get`` takes.

    >>> jaxde.problems.names()[:2]
    ['cec2005-f1', 'cec2005-f2']
    """
    return list(_FAMILIES)


def get(name: str, dim: int | None = None, noise: bool = True) -> Problem:
    """A problem by name, in any letter case.

    Args:
        name: one of ``names()``.
        dim: the number of variables; by default 30, or the problem's own where that is fixed.
        noise: False switches off the noise of CEC2005 F4, F17, F24 and F25.

    >>> float(jaxde.problems.get("sphere", dim=2).fun([3, 4]))
    25.0
    """
    name = checks.known("problem", name, _FAMILIES)
    fixed = _FIXED_DIMS.get(name)
    dim = fixed or _DEFAULT_DIM if dim is None else checks.count("dim", dim)
    if fixed not in (None, dim):
        raise ValueError(f"{name} has {fixed} variables, not {dim}: leave dim out")
    capacity.require_variables(dim)
    return _build(name, dim, bool(noise))


def fixed_dim(name: str) -> int | None:
    """The number of variables of a problem that has only one size."""
    return _FIXED_DIMS.get(checks.known("problem", name, _FAMILIES))


@functools.lru_cache(maxsize=128)
def _build(name: str, dim: int, noise: bool) -> Problem:
    return _FAMILIES[name].build(name, dim, noise)

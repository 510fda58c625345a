"""Built-in problems: CEC, BBOB, the papers' classic functions, applied ones, ZDT and DTLZ."""

import functools
from typing import Any

from jaxde.core import capacity, checks
from jaxde.core.problem import Problem
from jaxde.problems import applied, bbob, cec2005, cec2017, classic, fronts

__all__ = ["Problem", "get", "names", "pareto_names"]

_FAMILIES = {
    name: family for family in (cec2005, classic, applied, cec2017, bbob) for name in family.NAMES
}
_SUITES = "cec2005", "cec2017", "cec2022", "bbob"
_FIXED_DIMS = {"schaffer-f6": 2, "schaffer-f6-shifted": 2, **applied.DIMS}
_DEFAULT_DIM = 30


def names(suite: str | None = None) -> list[str]:
    """The names that ``get`` takes.

    Args:
        suite: only those of "cec2005", "cec2017", "cec2022" or "bbob".

    >>> jaxde.problems.names("cec2017")[:2]
    ['cec2017-f1', 'cec2017-f3']
    """
    prefix = "" if suite is None else checks.known("suite", suite, _SUITES)
    return [name for name in _FAMILIES if name.startswith(prefix)]


def expanded(given: object) -> list[Any]:
    """The names of a suite's problems if it names one, and else only itself."""
    is_suite = isinstance(given, str) and given.strip().lower() in _SUITES
    return names(str(given).strip()) if is_suite else [given]


def pareto_names() -> list[str]:
    """The names of the problems with several objectives, which ``get`` also takes.

    Each has ``objectives``, and ``true_front(n)`` for ``n`` rows of values on its front.

    >>> jaxde.problems.get(jaxde.problems.pareto_names()[0]).true_front(2).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    return list(fronts.NAMES)


def get(
    name: str,
    dim: int | None = None,
    noise: bool = True,
    objectives: int | None = None,
    instance: int = 1,
) -> Problem:
    """A problem by name, in any letter case.

    Args:
        name: one of ``names()`` or ``pareto_names()``.
        dim: the number of variables; by default 30, or 20 for CEC2022, or the problem's own.
        noise: False switches off the noise of CEC2005 F4, F17, F24 and F25.
        objectives: their number in a DTLZ problem; by default 3.
        instance: which of COCO's instances of a BBOB function, from 1.

    >>> float(jaxde.problems.get("sphere", dim=2).fun([3, 4]))
    25.0
    """
    name = checks.known("problem", name, [*_FAMILIES, *fronts.NAMES])
    if (instance := checks.count("instance", instance)) != 1 and name not in bbob.NAMES:
        raise ValueError(f"{name} has no instances: only BBOB's functions do")
    if name in fronts.NAMES:
        capacity.require_variables(dim := 0 if dim is None else checks.count("dim", dim))
        count = None if objectives is None else checks.count("objectives", objectives, 2)
        return fronts.build(name, dim, count)
    if objectives not in (None, 1):
        raise ValueError(f"{name} has one objective: for several, see pareto_names()")
    fixed = _FIXED_DIMS.get(name)
    usual = 20 if name.startswith("cec2022") else _DEFAULT_DIM
    dim = fixed or usual if dim is None else checks.count("dim", dim)
    if fixed not in (None, dim):
        raise ValueError(f"{name} has {fixed} variables, not {dim}: leave dim out")
    capacity.require_variables(dim)
    return _build(name, dim, bool(noise), instance)


def fixed_dim(name: str) -> int | None:
    """The number of variables of a problem that has only one size."""
    if str(name).lower() in fronts.NAMES:
        raise ValueError(f"{name} has several objectives: it is for jaxde.pareto")
    return _FIXED_DIMS.get(checks.known("problem", name, _FAMILIES))


@functools.lru_cache(maxsize=128)
def _build(name: str, dim: int, noise: bool, instance: int) -> Problem:
    if name in bbob.NAMES:
        return bbob.build(name, dim, instance)
    return _FAMILIES[name].build(name, dim, noise)

"""Giving equal traces one ``Program``, so that they share compiled code."""

import collections
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxde.backend import identity, literals
from jaxde.backend.jaxprs import ClosedJaxpr
from jaxde.backend.program import Program, untyped

_KEPT = 128

_programs: collections.OrderedDict[Any, Program] = collections.OrderedDict()
_lock = threading.Lock()


def _remembered(key: object, make: Callable[[], Program]) -> Program:
    with _lock:
        program = _programs[key] = _programs.pop(key) if key in _programs else make()
        if len(_programs) > _KEPT:
            _programs.popitem(last=False)
    return program


def separated(
    closed: ClosedJaxpr, inputs: list[Any], keyed: bool, derivatives: bool
) -> tuple[Program, Program, list[Any]]:
    """The shared program of a closed jaxpr, one with this trace's own rules, and their data."""
    # From JAX 0.11 on a jaxpr holds its constants. While one lives, JAX gives that same copy of a
    # NumPy array to later traces, whatever has become of the array or of x64.
    jaxpr = ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr
    floats = literals.floats_in(jaxpr)
    groups = literals.by_type(floats)
    key = identity.of_jaxpr(jaxpr, floats), keyed

    def make() -> Program:
        return Program(jaxpr, [list(group) for group in groups], keyed)

    program = own = _remembered(key, make)
    if program.has_own_rules:
        own = program if program.jaxpr is jaxpr else make()
        program = _remembered((key, derivatives, own.rules(derivatives)), lambda: own)
    numbers = [np.array(list(group.values())) for group in groups]
    return program, own, [*map(untyped, (*closed.consts, *inputs)), *numbers]

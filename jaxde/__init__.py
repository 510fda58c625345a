"""Adaptive differential evolution for JAX.

The public interface is what this module and its ``algorithms``, ``operators``, ``problems``,
``study`` and ``compat`` list in ``__all__``. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxde import algorithms, operators, problems
from jaxde.core.bounds import Bounds
from jaxde.core.protocol import Algorithm, Batch
from jaxde.core.result import Result, Status
from jaxde.engine.constraints import Constraint
from jaxde.engine.host import host
from jaxde.engine.minimize import minimize
from jaxde.engine.solver import Solver

if TYPE_CHECKING:
    from jaxde import compat, study

__version__ = "0.1.0"

__all__ = [
    "Algorithm",
    "Batch",
    "Bounds",
    "Constraint",
    "Result",
    "Solver",
    "Status",
    "algorithms",
    "compat",
    "host",
    "minimize",
    "operators",
    "problems",
    "study",
]


def __getattr__(name: str) -> Any:
    if name in ("compat", "study"):  # they import much of SciPy
        return importlib.import_module(f"jaxde.{name}")
    raise AttributeError(f"module 'jaxde' has no attribute {name!r}")

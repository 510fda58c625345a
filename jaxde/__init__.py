"""Adaptive differential evolution for JAX.

The public interface is what this module and its ``algorithms``, ``operators``, ``problems``,
``study`` and ``compat`` list in ``__all__``. Everything else may change.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from jaxde import algorithms, operators
from jaxde.core.bounds import Bounds
from jaxde.core.fitness import Fitness, Population
from jaxde.core.fitted import Fit
from jaxde.core.protocol import Algorithm, Batch, Context
from jaxde.core.result import Result, Status
from jaxde.core.variables import Choice, Integer, Real
from jaxde.fit import fit
from jaxde.minimize import minimize
from jaxde.objective.constraints import Constraint
from jaxde.objective.host import host
from jaxde.solver import Solver

if TYPE_CHECKING:
    from jaxde import compat, problems, study

__version__ = "0.2.0"

__all__ = [
    "Algorithm",
    "Batch",
    "Bounds",
    "Choice",
    "Constraint",
    "Context",
    "Fit",
    "Fitness",
    "Integer",
    "Population",
    "Real",
    "Result",
    "Solver",
    "Status",
    "algorithms",
    "compat",
    "fit",
    "host",
    "minimize",
    "operators",
    "problems",
    "study",
]

# Pickles name a class or function by the module that it was released in.
for _old, _new in {
    "engine.constraints": "objective.constraints",
    "engine.host": "objective.host",
    "engine.minimize": "minimize",
    "engine.solver": "solver",
}.items():
    sys.modules[f"jaxde.{_old}"] = sys.modules[f"jaxde.{_new}"]


def __getattr__(name: str) -> Any:
    if name in ("compat", "problems", "study"):  # slow to import
        return importlib.import_module(f"jaxde.{name}")
    raise AttributeError(f"module 'jaxde' has no attribute {name!r}")

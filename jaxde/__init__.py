"""Adaptive differential evolution for JAX.

The public interface is what this module and its ``algorithms``, ``operators``, ``problems``,
``study`` and ``compat`` list in ``__all__``. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxde import _flax, algorithms, operators  # noqa: F401 (_flax registers itself)
from jaxde.api.fit import fit
from jaxde.api.loading import load
from jaxde.api.minimize import minimize
from jaxde.api.pareto import pareto
from jaxde.api.solver import Solver
from jaxde.core.fitness import Fitness, Population
from jaxde.core.front import Front
from jaxde.core.protocol import Algorithm, Batch, Context
from jaxde.core.result import Result
from jaxde.core.status import Status
from jaxde.evaluate.constraints import Constraint
from jaxde.evaluate.host.function import host
from jaxde.evaluate.traced.batched import batched
from jaxde.fitting.result import Fit
from jaxde.variables.bounds import Bounds
from jaxde.variables.kinds import Choice, Integer, Real

if TYPE_CHECKING:
    from jaxde import compat, problems, study
    from jaxde.api.campaigns.campaign import Campaign

__version__ = "0.2.0"

__all__ = [
    "Algorithm",
    "Batch",
    "Bounds",
    "Campaign",
    "Choice",
    "Constraint",
    "Context",
    "Fit",
    "Fitness",
    "Front",
    "Integer",
    "Population",
    "Real",
    "Result",
    "Solver",
    "Status",
    "algorithms",
    "batched",
    "compat",
    "fit",
    "host",
    "load",
    "minimize",
    "operators",
    "pareto",
    "problems",
    "study",
]


def __getattr__(name: str) -> Any:
    if name in ("compat", "problems", "study"):  # slow to import
        return importlib.import_module(f"jaxde.{name}")
    if name == "Campaign":
        return importlib.import_module("jaxde.api.campaigns.campaign").Campaign
    raise AttributeError(f"module 'jaxde' has no attribute {name!r}")

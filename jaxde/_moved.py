"""Modules that have moved since a release. Pickles, and perhaps programs, name the old ones."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# By old module, those in which to look for its names.
_MOVED = {
    "algorithms.auto.strategy": "algorithms.strategies.matrix",
    "core.bounds": "variables.bounds",
    "core.data": "fitting.data",
    "core.files": "storage.files",
    "core.fitted": "fitting.result",
    "core.settings": "backend.settings",
    "core.struct": "core.pytrees numerics.rows backend.tracing",
    "core.structure": "variables.structure",
    "core.variables": "variables.kinds",
    "engine.constraints": "evaluate.constraints",
    "engine.host": "evaluate.host.function",
    "engine.minimize": "minimize",
    "engine.solver": "solver",
    "objective": "",
    "objective.constraints": "evaluate.constraints",
    "objective.host": "evaluate.host.function",
    "objective.signature": "backend.identity",
    "operators.descent": "local.bfgs",
    "operators.local": "local.searches",
    "operators.sequential": "local.sqp",
}


class _Finder:
    """Makes an old module when it is imported, so that ``import jaxde`` pays nothing for it."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        if package != "jaxde" or rest not in _MOVED:
            return None
        return ModuleSpec(name, self, is_package=not _MOVED[rest])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for place in _MOVED[module.__name__.partition(".")[2]].split():
            names = vars(importlib.import_module(f"jaxde.{place}")).items()
            vars(module).update({name: thing for name, thing in names if name[0] != "_"})


def install() -> None:
    """Let the old names be imported."""
    sys.meta_path.append(_Finder())  # type: ignore[arg-type]

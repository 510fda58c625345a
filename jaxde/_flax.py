"""Flax's serialisation must be told of our pytrees. That waits until the user imports it."""

import dataclasses
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from jaxde.core.fitness import Fitness, Population

_MODULE = "flax.serialization"


def _register(flax: Any) -> None:
    def saved(thing: Any) -> dict[str, Any]:
        fields = dataclasses.fields(thing)
        return {field.name: flax.to_state_dict(getattr(thing, field.name)) for field in fields}

    def restored(like: Any, stored: dict[str, Any]) -> Any:
        parts = {
            name: flax.from_state_dict(getattr(like, name), a, name) for name, a in stored.items()
        }
        return like.replace(**parts)

    for kind in Fitness, Population:
        flax.register_serialization_state(kind, saved, restored, override=True)


class _Watcher:
    """Finds that module as Python would, and acts once it has run."""

    busy = False

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name != _MODULE or self.busy:
            return None
        self.busy = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.busy = False
        run = spec and spec.loader.exec_module

        def run_and_register(module: ModuleType) -> None:
            run(module)
            if module.__name__ == _MODULE:  # a loader may serve several
                _register(module)

        if spec is not None:
            spec.loader.exec_module = run_and_register
        return spec


def install() -> None:
    """Now if it has been imported, and else then."""
    if _MODULE in sys.modules:
        _register(sys.modules[_MODULE])
    else:
        sys.meta_path.insert(0, _Watcher())  # type: ignore[arg-type]

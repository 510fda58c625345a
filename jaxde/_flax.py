"""Flax's serialisation must be told of our pytrees. That waits until the user imports it."""

import dataclasses
from typing import Any

import wrapt

from jaxde.core.fitness import Fitness, Population


@wrapt.when_imported("flax.serialization")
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

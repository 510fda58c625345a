"""A result in the user's terms: with points shaped like ``x``, and the names of the objectives."""

from collections.abc import Callable
from typing import Any

from jaxde.core.front import trimmed
from jaxde.evaluate.objective_set import ObjectiveSet


def shaped(result: Any, shape: Callable[[Any], Any], objectives: ObjectiveSet | None) -> Any:
    """A ``Result`` or a ``Front``, with ``shape`` applied to its flat points."""
    if objectives is not None:
        result = trimmed(result).replace(names=objectives.names)
    members = None if result.population is None else shape(result.population)
    return result.replace(x=shape(result.x), population=members)

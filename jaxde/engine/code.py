"""What tells one version of an algorithm's code from another, so that no stale program runs.

A user's algorithm is traced on every call, as the objective is. Tracing our own would take longer
than most searches, so for those it is enough that nothing in their modules has been replaced.
"""

import sys
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxde.backend.identity import Signature
from jaxde.backend.jaxprs import holds_data, repeats_scope
from jaxde.core.modules import OF_ALGORITHMS
from jaxde.engine import outcome, steps
from jaxde.engine.job import Job
from jaxde.evaluate.ticket import Outline
from jaxde.numerics.random import DRAW

_seen: dict[str, list[tuple[Any, str, object]]] = {}  # by module: a namespace, a name, its value
_edits = 0


class Code(NamedTuple):
    """A key for compiled programs."""

    key: Hashable
    holds_data: bool = False  # an array of the user's would be built in


def _names_in(module: types.ModuleType) -> list[tuple[Any, str, object]]:
    classes = [a for a in vars(module).values() if isinstance(a, type)]
    spaces = [vars(module), *(vars(a) for a in classes if a.__module__ == module.__name__)]
    return [(space, name, a) for space in spaces for name, a in space.items() if name[:2] != "__"]


def _count_edits() -> int:
    """How often a function or constant of ours was found replaced, as for an ablation."""
    global _edits
    for name in [name for name in [*sys.modules] if name.startswith(OF_ALGORITHMS)]:
        if name not in _seen or any(space.get(k) is not a for space, k, a in _seen[name]):
            _edits += name in _seen
            _seen[name] = _names_in(sys.modules[name])
    return _edits


def _every_step(job: Job, outline: Outline) -> list[Any]:
    """Each transition of a run, on zeros."""
    state = steps.initial(steps.shapes(job), jnp.zeros(2, jnp.uint32))
    found: list[Any] = [outcome.result(job, state)]
    for index, phase in enumerate(steps.phases(job)):
        if phase.ask is None:
            found.append(steps.settle(job, state, index))
            continue
        ticket = steps.ask(job, state, index)
        answer = jax.tree.map(jnp.zeros_like, outline.shapes(ticket))
        found.append(steps.tell(job, state, index, ticket, answer))
    return found


def code_of(job: Job, outline: Outline) -> Code:
    """The key of a job's algorithm as it is now. Its answers will have this outline."""
    if job.is_ours:
        return Code(_count_edits())
    afresh = job.replace(code=object())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), afresh)
    traced = jax.make_jaxpr(lambda job: _every_step(job, outline))(shapes)
    if repeats_scope(traced, DRAW):
        raise ValueError(
            f"{job.algorithm.name} draws from ctx.rng inside a loop of JAX's or inside vmap, where "
            "every turn would get the same numbers: draw an array for all turns beforehand"
        )
    return Code(Signature(traced), holds_data(traced))

"""What users hand to the engine: the batches and states of their algorithms, and a solver's state.

chex is imported only here, since that takes a tenth of a first call.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, cast

import jax
import numpy as np

from jaxde.backend.tracing import is_traced
from jaxde.core.protocol import Batch
from jaxde.engine.job import Job, State


@contextlib.contextmanager
def _chex(rule: str) -> Iterator[Any]:
    import chex

    try:
        yield chex
    except AssertionError as error:
        error.add_note(rule)
        raise


def check_batch(job: Job, batch: Any) -> None:
    """Refuse what ``ask`` returned, unless it is a batch of the job's points."""
    if not isinstance(batch, Batch):
        raise TypeError(f"ask must return a jaxde.Batch, not {type(batch).__name__}")
    if not job.is_ours:
        with _chex("A Batch holds one point a row, parents that fit those, and one size.") as chex:
            chex.assert_shape(batch.x, (None, job.space.dim))
            if batch.parents is not None:
                chex.assert_is_broadcastable(batch.parents.shape, batch.x.shape)
            if hasattr(batch.size, "shape"):
                chex.assert_rank(batch.size, 0)


def check_state(job: Job, told: Any, state: Any) -> None:
    """Refuse what ``tell`` returned, unless it has the form of the state before."""
    if not job.is_ours:
        with _chex("tell must return a state with the structure and shapes of init's.") as chex:
            chex.assert_trees_all_equal_shapes(told, state)


def check_own(job: Job, form: State, state: State) -> None:
    """Refuse a state that was made for another algorithm, or, if it is not traced, another box."""

    def refuse(cause: str) -> None:
        raise ValueError(
            f"the state was made by another Solver: {cause}. Begin with this one's init; to start "
            "from the other's members, give its result's population as x0"
        )

    (ours, kind), (theirs, given) = cast(
        Any, [jax.tree.flatten((s.algorithm, s.best)) for s in (form, state)]
    )
    if kind != given:
        refuse(f"it is not one of {job.algorithm.name} with these options and constraints")
    # Several states may be stacked along leading axes.
    if any(
        np.shape(b)[np.ndim(b) - a.ndim :] != a.shape for a, b in zip(ours, theirs, strict=True)
    ):
        refuse("it has another number of variables or of members")
    assert state.asked is not None
    members = job.algorithm.members(state.algorithm) if job.is_ours else None
    if is_traced((job.space, state.asked, state.best, members)):
        return
    for x in state.asked.x, *((state.best.x, members) if np.all(state.nfev) else ()):
        if x is not None and np.any(
            (np.asarray(x) < job.space.lower) | (np.asarray(x) > job.space.upper)
        ):
            refuse("its points lie outside these bounds")

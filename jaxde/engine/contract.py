"""What a user's own algorithm must hand to the engine. It is checked while it is traced.

chex is imported only here, since that takes a tenth of a first call.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from jaxde.core.protocol import Batch
from jaxde.engine.job import Job


def _is_ours(job: Job) -> bool:
    """The tests hold ours to this contract."""
    method = getattr(job.algorithm, "inner", job.algorithm)
    return type(method).__module__.startswith("jaxde.")


@contextlib.contextmanager
def _chex(rule: str) -> Iterator[Any]:
    import chex

    try:
        yield chex
    except AssertionError as error:
        error.add_note(rule)
        raise


def check_batch(job: Job, batch: Any) -> None:
    """That of ``ask``."""
    if not isinstance(batch, Batch):
        raise TypeError(f"ask must return a jaxde.Batch, not {type(batch).__name__}")
    if not _is_ours(job):
        with _chex("A Batch holds one point a row, parents that fit those, and one size.") as chex:
            chex.assert_shape(batch.x, (None, job.space.dim))
            if batch.parents is not None:
                chex.assert_is_broadcastable(batch.parents.shape, batch.x.shape)
            if hasattr(batch.size, "shape"):
                chex.assert_rank(batch.size, 0)


def check_state(job: Job, told: Any, state: Any) -> None:
    """That of ``tell``."""
    if not _is_ours(job):
        with _chex("tell must return a state with the structure and shapes of init's.") as chex:
            chex.assert_trees_all_equal_shapes(told, state)

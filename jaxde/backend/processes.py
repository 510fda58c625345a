"""JAX and other processes: forks, and the peers of ``jax.distributed``."""

import os
import sys
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_forked_from_jax = False


def _note_fork() -> None:
    global _forked_from_jax
    # JAX offers no way to ask. Without this one, its own warning at the fork has to do.
    _forked_from_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_fork() -> None:
    """JAX's threads do not survive a fork, and the first computation would wait for them."""
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it. Start "
            'processes by spawn: multiprocessing.get_context("spawn")'
        )


def own_share(runs: int | None) -> range:
    """The runs of this process. All shares are equally long, so the last may overshoot."""
    if runs is None:
        return range(1)
    share = -(-runs // jax.process_count())
    return range(jax.process_index() * share, (jax.process_index() + 1) * share)


def gathered(tree: T, runs: int | None) -> T:
    """The rows of all so many runs, given those of this process's share."""
    if runs is None or jax.process_count() == 1:
        return tree
    from jax.experimental.multihost_utils import process_allgather

    return jax.tree.map(lambda a: np.asarray(a)[:runs], process_allgather(tree, tiled=True))


def broadcast(array: Any) -> Any:
    """The first process's array."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    return broadcast_one_to_all(array)

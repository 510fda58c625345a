"""What passes between a compiled search and the Python that has its points evaluated."""

import sys
from typing import Any

import numpy as np
from jax import Array

from jaxde.core.space import Space
from jaxde.engine.packing import Packing
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Answer, Outline, Ticket


def for_host(space: Space, evaluator: Evaluator, x: Array) -> list[Array]:
    """The points, rounded; and if any can be barred, then the same with NaN for those."""
    x = space.rounded(x)
    return [x, evaluator.for_host(x)] if evaluator.guarded else [x]


def reply_packing(ticket: Ticket, outline: Outline) -> Packing:
    """The number of a ticket's rows that count, and their answer, as one array of floats."""
    return Packing((ticket.size, outline.shapes(ticket)), sys.maxsize, ticket.x.dtype)


def packed_reply(packing: Packing, outside: Answer, counted: Any = None) -> np.ndarray:
    """An answer, packed: in the first rows, or in the counted ones of each run."""
    (kind,), runs = packing.shapes, () if counted is None else counted.shape[:-1]
    reply = np.zeros(runs + kind.shape, kind.dtype)
    reply[..., 0] = counted.sum(axis=-1) if runs else len(outside.value)
    if runs or outside.violation is not None or reply.dtype != outside.value.dtype:
        # The parts of that answer are views of the array.
        packing.unpack([reply])[1].filled(counted if runs else slice(len(outside.value)), outside)
    else:
        reply[1 : 1 + outside.value.size] = outside.value.ravel()
    return reply

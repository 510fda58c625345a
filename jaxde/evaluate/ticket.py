"""What is asked of the user's functions, and what they answer."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxde.core.pytrees import Struct, static


class Gradients(Struct):
    """A wish for derivatives at the leading rows."""

    rows: int = static()
    due: Array | None = None  # False does without them this time


class Ticket(NamedTuple):
    """Points, one a row, of which the first ``size`` count.

    Asking is pure, so a ticket that waits for an answer from outside keeps only these two.
    """

    x: Array
    size: Array
    gradients: Gradients | None = None
    key: Array | None = None  # the run's, from which the keys of a noisy objective are drawn
    notes: Any = None  # the algorithm's own, which it gets back with the answer


class Answer(NamedTuple):
    """A row for each point, in JAX or in NumPy."""

    value: Any  # with a column for each objective, if there are several
    violation: Any = None  # summed over the constraints
    residuals: Any = None  # one-sided constraints, which hold where they are at most 0
    gradient: Array | None = None  # at the leading rows, if the ticket asks and JAX can
    jacobian: Array | None = None  # of the residuals, at the same rows

    @classmethod
    def blank(
        cls, shape: tuple[int, ...], dtype: DTypeLike, constrained: bool, room: int, objectives: int
    ) -> Self:
        """NumPy's zeros with these leading axes, and room for so many residuals."""
        violation = np.zeros(shape, dtype) if constrained else None
        residuals = np.zeros((*shape, room), dtype) if room else None
        return cls(
            np.zeros((*shape, objectives) if objectives else shape, dtype), violation, residuals
        )

    def filled(self, rows: Any, other: Self) -> Self:
        """This answer in NumPy, after another has been written into some of its rows."""
        for mine, theirs in zip(self, other, strict=True):
            if mine is not None:
                with np.errstate(over="ignore"):
                    mine[rows] = theirs  # type: ignore[index]
        return self


class Outline(NamedTuple):
    """What the answers of some functions hold beside their values."""

    constrained: bool
    residuals: int
    differentiable: bool = False
    objectives: int = 0

    def shapes(self, ticket: Ticket) -> Answer:
        """The shapes of the answer to a ticket."""
        (n, dim), wish = ticket.x.shape, ticket.gradients if self.differentiable else None

        def kind(present: object, *shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, ticket.x.dtype) if present else None

        rows, m = wish.rows if wish else 0, self.residuals
        value = kind(True, n, self.objectives) if self.objectives else kind(True, n)
        values = value, kind(self.constrained, n), kind(m, n, m)
        return Answer(*values, kind(rows, rows, dim), kind(rows and m, rows, m, dim))

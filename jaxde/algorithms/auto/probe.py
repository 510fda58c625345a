"""What the first population and the first descent show of an objective.

Real costs often add up over units or hours, with penalties that tie them together. A descent or a
strategy jams on the first kink that it meets there. A DE does well, but only with many members and
nearly all of the budget. So ``auto`` looks for both signs early: loose variables, and kinks.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto.axes import adds_up
from jaxde.core.fitness import Population
from jaxde.core.protocol import Context
from jaxde.numerics.rows import rows

_COUPLING = 0.05  # the share of a variable's effect that may depend on all the others together
# A smooth descent soon loses most of its gradient, and in the end all of it. On kinks that stays.
_SOON, _IN_THE_END = 0.05, 1e-3
_STEPS, _LOOSE_STEPS = 200, 30  # after which it is soon; the second while the DE may be waiting
_LATE = 0.5  # of the budget, after which too little is left for the DE


def with_squares(x: Array, count: int, ctx: Context) -> Array:
    """The points, whose last rows are now the corners of squares, each in two variables."""
    dim, (base, other) = ctx.space.dim, x[-2 * count :].reshape(2, count, -1)
    first = ctx.rng.integers(count, dim)
    second = (first + 1 + ctx.rng.integers(count, dim - 1)) % dim
    one, two = (rows(dim)[None] == variable[:, None] for variable in (first, second))
    corners = [jnp.where(changed, other, base) for changed in (one | two, one, two)]
    return jnp.concatenate([x[: -4 * count], base, *corners])


class Findings(NamedTuple):
    loose: Array  # most pairs of variables hardly interact
    rough: Array  # the opening has ended, and the objective was still steep
    steepness: Array  # where it began
    steps: Array  # that it took

    @classmethod
    def of(cls, population: Population, squares: int) -> Self:
        """From a first population that ends with so many squares."""
        values = population.fitness.value[-4 * squares :].reshape(4, squares)
        added, telling = adds_up(values, _COUPLING / population.x.shape[1])
        loose = 2 * jnp.sum(added & telling) > squares
        return cls(loose, jnp.array(False), jnp.zeros((), values.dtype), jnp.int32(0))

    def watched(self, gradient: Array, going: Array, ctx: Context) -> tuple[Self, Array]:
        """After a step of the opening. Also gives whether that goes on."""
        steepness, early = jnp.sqrt(jnp.sum(gradient**2)), ctx.progress < _LATE
        first = jnp.where(self.steps == 0, steepness, self.steepness)
        due = early & (self.steps >= jnp.where(self.loose, _LOOSE_STEPS, _STEPS))
        going &= ~(due & (steepness > _SOON * first))
        rough = ~going & early & (steepness > _IN_THE_END * first)
        return self._replace(rough=rough, steepness=first, steps=self.steps + 1), going

"""GDE3's trials. Five kinds compete, and those that beat their parents more often are made more."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxde.numerics.control import barrier
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import rows, take
from jaxde.numerics.sums import ratio
from jaxde.operators.adaptation import tally
from jaxde.operators.indices import distinct

# For each kind: its CR; whether its donors are near the parent on the front; whether the parent is
# the base; and the weight that it has without any success.
_KINDS = (
    (0.0, False, False, 0.45),  # gains least at first, but alone gets past many local fronts
    (0.2, False, False, 0.02),
    (0.2, True, False, 0.03),
    (0.9, True, False, 0.2),  # for coupled variables
    (1.0, True, True, 0.05),
)
_CR, _NEAR, _OWN, _FLOOR = map(np.array, zip(*_KINDS, strict=True))
_RATE = 0.1  # at which a generation changes the memory
_FIRST_F, _LEAST_F = 0.5, 0.3  # for the centres. Tiny steps often succeed, and gain nothing
_DRAWS = 12  # members, of which the nearest is a near donor
_JUMPS, _INDEX = 0.3, 20  # the share of trials with a jump, and the index of Deb's polynomial law


class Kinds(NamedTuple):
    """What is remembered of each kind."""

    success: Array
    F: Array

    @classmethod
    def start(cls, dtype: DTypeLike) -> Self:
        """All alike."""
        return cls(jnp.ones(len(_KINDS), dtype), jnp.full(len(_KINDS), _FIRST_F, dtype))

    def weights(self) -> Array:
        """How often each is made, in proportion."""
        return ratio(self.success, self.success.sum()) + _FLOOR.astype(self.F.dtype)

    def rates(self) -> Array:
        """Their CR."""
        return jnp.asarray(_CR, self.F.dtype)

    def learnt(self, kind: Array, F: Array, won: Array) -> Self:
        """After a generation. Each centre moves towards the Lehmer mean of its winners' F."""
        made, wins = (tally(kind, a, len(_KINDS)).astype(F.dtype) for a in (won | True, won))
        own = jnp.where((kind[None] == rows(len(_KINDS))[:, None]) & won[None], F[None], 0)
        seen = ratio(wins, made, self.success), ratio(jnp.sum(own**2, 1), own.sum(1), self.F)
        success, centre = (old + _RATE * (new - old) for old, new in zip(self, seen, strict=True))
        return type(self)(success, jnp.maximum(centre, _LEAST_F))


def donors(rng: Stream, places: Array, kind: Array) -> list[Array]:
    """Each trial's base, and the two ends of its difference. ``places`` are scaled values."""
    n = len(places)
    drawn = rng.integers((3, _DRAWS, n), n - 1)
    drawn = barrier(drawn + (drawn >= rows(n)))  # never the parent
    squares: Any = barrier(sum((take(column, drawn) - column) ** 2 for column in places.T))
    near = barrier(jnp.where(squares == squares.min(axis=1, keepdims=True), drawn, 0).max(axis=1))
    far, wanted = distinct(rng, n, 3), take(_NEAR, kind)
    base = jnp.where(take(_OWN, kind), rows(n), jnp.where(wanted, near[0], far[0]))
    minus = jnp.where(wanted & (near[1] != near[2]), near[2], far[2])
    return barrier([base, jnp.where(wanted, near[1], far[1]), minus])


def jumps(rng: Stream, n: int, dim: int) -> Array:
    """Steps in one variable, as shares of its range. They move one in which all members agree."""
    step = jnp.where(rng.bernoulli(n, 0.5), 1, -1) * jnp.expm1(
        jnp.log(rng.uniform(n)) / (_INDEX + 1)
    )
    step, variable = barrier((jnp.where(rng.bernoulli(n, _JUMPS), step, 0), rng.integers(n, dim)))
    return jnp.where(rows(dim)[None] == variable[:, None], step[:, None], 0)

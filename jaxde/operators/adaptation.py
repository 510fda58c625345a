"""Ways to draw F and CR, and to learn them from successes."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxde.numerics.control import barrier
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import put, rows, select, take
from jaxde.numerics.sums import weighted_mean

TERMINAL = -1.0  # L-SHADE's mark for a memory slot whose CR stays at 0


def draw_cr(rng: Stream, n: int, mean: Array | float, deviation: Array | float = 0.1) -> Array:
    """Normal, clipped to [0, 1]; 0 where the mean is negative."""
    CR = jnp.clip(mean + deviation * rng.normal(n), 0, 1)
    return barrier(jnp.where(mean < 0, 0, CR))


def draw_f(rng: Stream, n: int, centre: Array | float, scale: float = 0.1) -> Array:
    """Cauchy, given that it is positive, and capped at 1."""
    F = centre + scale * rng.cauchy(n, above=-1 / scale * centre)
    return barrier(jnp.clip(F, 1e-7, 1))


def self_adapt(
    rng: Stream,
    F: Array,
    CR: Array,
    tau1: Array | float,
    tau2: Array | float,
    F_min: Array | float,
    F_max: Array | float,
) -> tuple[Array, Array]:
    """jDE's rule: draw F anew with chance tau1, and CR with chance tau2."""
    n = len(F)
    F = jnp.where(rng.bernoulli(n, tau1), rng.uniform(n, F_min, F_max), F)
    CR = jnp.where(rng.bernoulli(n, tau2), rng.uniform(n), CR)
    return barrier((F, CR))


def lehmer_mean(values: Array, weights: Array, otherwise: Array | float = 0) -> Array:
    """The weighted Lehmer mean, which leans towards large values."""
    return weighted_mean(values, weights * values, otherwise)


def lehmer_cr(CR: Array, weights: Array, slot: Array) -> Array:
    """L-SHADE's new CR for a slot: terminal if it was, or if every successful CR is 0."""
    return jnp.where(slot < 0, TERMINAL, lehmer_mean(CR, weights, TERMINAL))


def tally(labels: Array, counted: Array, size: int) -> Array:
    """How often each label occurs among the counted rows."""
    return jnp.sum((labels[None] == rows(size)[:, None]) & counted[None], axis=1, dtype=jnp.int32)


def compete(
    successes: Array, settings: Array, won: Array, n0: Array | float, delta: Array | float
) -> Array:
    """Tvrdík's competition: count successes, and start over once a setting becomes too rare."""
    successes = successes + tally(settings, won, len(successes))
    weights = successes + n0
    return jnp.where(weights.min() < delta * weights.sum(), 0, successes)


class Memory(NamedTuple):
    """A success history: a ring of slots, each with one value per parameter."""

    slots: Array
    position: Array

    @classmethod
    def filled(cls, size: int, values: tuple[float, ...], dtype: DTypeLike) -> Self:
        """A memory whose slots all hold ``values``."""
        return cls(jnp.tile(jnp.array(values, dtype), (size, 1)), jnp.int32(0))

    def recall(self, rng: Stream, n: int) -> Array:
        """A uniform slot for each of ``n`` members, as one row per parameter."""
        return take(self.slots, barrier(rng.integers(n, len(self.slots)))).T

    def pinned(self, value: float) -> Self:
        """The memory with its last slot reading ``value``."""
        return self._replace(
            slots=put(self.slots, len(self.slots) - 1, jnp.full_like(self.slots[0], value))
        )

    def current(self) -> Array:
        """The slot that is written next."""
        return self.slots[self.position]

    def record(self, values: Any, weights: Array) -> Self:
        """Write one slot and move on, unless the generation had no success."""
        slots = put(self.slots, self.position, jnp.stack(values))
        written = type(self)(slots, (self.position + 1) % len(slots))
        return select(weights.max() > 0, written, self)

    def means(self, *names: str) -> dict[str, Array]:
        """Each parameter's mean over the slots, for the history."""
        return dict(zip(names, jnp.maximum(self.slots, 0).mean(axis=0), strict=True))

"""Ways to draw F and CR, and to learn them from successes."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxde.core.fitness import Fitness
from jaxde.numerics.control import barrier
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import put, rows, select, take
from jaxde.numerics.sums import scaled, weighted_mean

TERMINAL = -1.0  # L-SHADE's mark for a memory slot whose CR stays at 0


def draw_cr(rng: Stream, n: int, mean: Array | float, deviation: Array | float = 0.1) -> Array:
    """JADE's crossover rates: normal, and clipped to [0, 1]. A negative mean gives 0.

    Args:
        rng: an algorithm's ``ctx.rng``.
        n: how many.
        mean: one for all, or one for each.
        deviation: the standard deviation.

    >>> rng = jaxde.operators.Stream(jnp.uint32([1, 2]), float)
    >>> round(float(jaxde.operators.draw_cr(rng, 1000, 0.7).mean()), 1)
    0.7
    """
    CR = jnp.clip(mean + deviation * rng.normal(n), 0, 1)
    return barrier(jnp.where(mean < 0, 0, CR))


def draw_f(rng: Stream, n: int, centre: Array | float, scale: float = 0.1) -> Array:
    """JADE's scale factors: from the positive part of a Cauchy distribution, and capped at 1.

    Args:
        rng: an algorithm's ``ctx.rng``.
        n: how many.
        centre: the distribution's median, for all or for each.
        scale: its half width.

    >>> rng = jaxde.operators.Stream(jnp.uint32([1, 2]), float)
    >>> F = jaxde.operators.draw_f(rng, 1000, 0.5)
    >>> bool(F.min() > 0), float(F.max())
    (True, 1.0)
    """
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
    """The weighted Lehmer mean, Σ w v² / Σ w v, which leans towards large values.

    Args:
        values: such as each trial's F.
        weights: one for each value.
        otherwise: the result if nothing has weight.

    >>> float(jaxde.operators.lehmer_mean(jnp.array([1.0, 3.0]), jnp.ones(2)))
    2.5
    """
    return weighted_mean(values, weights * values, otherwise)


def success_weights(parents: Fitness, trials: Fitness) -> Array:
    """SHADE's weights: in proportion to each trial's gain on its parent, and at most 1.

    A trial that is no better has none. With constraints, a lower violation is a gain too.

    Args:
        parents: their fitness.
        trials: theirs.

    >>> parents, trials = jaxde.Fitness(jnp.full(3, 5.0)), jaxde.Fitness(jnp.array([1.0, 3.0, 9.0]))
    >>> jaxde.operators.success_weights(parents, trials).tolist()
    [1.0, 0.5, 0.0]
    """
    return scaled(parents.gain(trials))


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
    """SHADE's success history: a ring of slots, each with one value for each parameter.

    Attributes:
        slots: a row for each slot.
        position: the slot that is written next.

    >>> memory = jaxde.operators.Memory.filled(2, (0.5, 0.5), float)
    >>> memory.record((0.25, 1.0), weights=jnp.ones(9)).slots.tolist()
    [[0.25, 1.0], [0.5, 0.5]]
    """

    slots: Array
    position: Array

    @classmethod
    def filled(cls, size: int, values: tuple[float, ...], dtype: DTypeLike) -> Self:
        """A memory of ``size`` slots, which all hold ``values``."""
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
        """Write a value for each parameter to the next slot, unless all ``weights`` are 0."""
        slots = put(self.slots, self.position, jnp.stack(values))
        written = type(self)(slots, (self.position + 1) % len(slots))
        return select(weights.max() > 0, written, self)

    def means(self, *names: str) -> dict[str, Array]:
        """Each parameter's mean over the slots, by these names, for ``Algorithm.parameters``."""
        return dict(zip(names, jnp.maximum(self.slots, 0).mean(axis=0), strict=True))

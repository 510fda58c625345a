"""The one order in which points are compared, and points together with their fitness."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde.core.pytrees import Struct
from jaxde.numerics import sorting
from jaxde.numerics.rows import select, take


class Fitness(Struct):
    """Objective values, with constraint violations where the problem has constraints.

    ``a < b`` means that a is better: feasible before infeasible, then by violation and value,
    with NaN last.

    Args:
        value: the objective's values.
        violation: by how much each point misses the constraints; None without constraints.

    >>> jaxde.Fitness(jnp.array([2.0, jnp.nan, 1.0])).order().tolist()
    [2, 0, 1]
    """

    value: Array
    violation: Array | None = None

    @classmethod
    def measured(cls, value: Array, violation: Array | None) -> Self:
        """Fitness from raw outputs. A NaN in either one makes the violation infinite."""
        if violation is not None:
            violation = jnp.where(jnp.isnan(value) | jnp.isnan(violation), jnp.inf, violation)
        return cls(value, violation)

    def __getitem__(self, index: Array | int | slice | None) -> Self:
        return take(self, index)

    def __lt__(self, other: Self) -> Array:
        lower = (self.value < other.value) | (jnp.isnan(other.value) & ~jnp.isnan(self.value))
        if self.violation is None:
            return lower
        return jnp.where(self._excess == other._excess, lower, self._excess < other._excess)

    def __le__(self, other: Self) -> Array:
        return ~(other < self)

    @property
    def feasible(self) -> Array:
        """Where every constraint holds."""
        return jnp.ones_like(self.value, bool) if self.violation is None else self.violation <= 0

    @property
    def _excess(self) -> Array:
        assert self.violation is not None
        return jnp.maximum(self.violation, 0)

    def only(self, keep: ArrayLike) -> Self:
        """This fitness where ``keep`` holds, and the worst possible elsewhere."""
        violation = None if self.violation is None else jnp.where(keep, self.violation, jnp.inf)
        return type(self)(jnp.where(keep, self.value, jnp.nan), violation)

    @property
    def _keys(self) -> tuple[Array, ...]:
        return (self.value,) if self.violation is None else (self._excess, self.value)

    def argbest(self) -> Array:
        """The index of the best; the first among equals."""
        return sorting.argmin(*self._keys)

    def order(self) -> Array:
        """Indices from best to worst; equals keep their order."""
        return sorting.argsort(*self._keys)

    def ranks(self) -> Array:
        """Each one's place in that order."""
        return sorting.ranks(*self._keys)

    def gain(self, trial: Self, relative: bool = False) -> Array:
        """How much each trial improves on this fitness; 0 if not at all, or not finitely."""
        old, new = self.value, trial.value
        if self.violation is not None:
            same = self._excess == trial._excess
            old, new = jnp.where(same, old, self._excess), jnp.where(same, new, trial._excess)
        gain = old - new
        if relative:
            gain = gain / jnp.where(old == 0, 1, jnp.abs(old))
        return jnp.where(jnp.isfinite(gain) & (gain > 0), gain, 0)


class Objectives(Fitness):
    """Fitness with a last axis of objectives. It is ordered by the first of them."""

    @classmethod
    def measured(cls, value: Array, violation: Array | None) -> Self:
        """A point fails unless all its values are finite, or it is infeasible anyway."""
        failed = ~jnp.isfinite(value).all(axis=-1)
        if violation is not None:
            failed = jnp.where(violation > 0, jnp.isnan(value).any(axis=-1), failed)
            failed |= jnp.isnan(violation)
        return cls(value, violation).only(~failed)

    def only(self, keep: ArrayLike) -> Self:
        """This fitness where ``keep`` holds, and the worst possible elsewhere."""
        value = jnp.where(jnp.asarray(keep)[..., None], self.value, jnp.nan)
        return self.replace(value=value, violation=self._first.only(keep).violation)

    def __lt__(self, other: Self) -> Array:
        return self._first < other._first

    @property
    def _first(self) -> Fitness:
        return Fitness(self.value[..., 0], self.violation)

    @property
    def _keys(self) -> tuple[Array, ...]:
        return self._first._keys

    @property
    def shortfall(self) -> Array:
        """0 for a point that can be on a front; else its violation, which is inf for a failure."""
        excess = 0 if self.violation is None else self._excess
        return jnp.where(jnp.isnan(self.value[..., 0]), jnp.inf, excess).astype(self.value.dtype)

    def covers(self, other: Self) -> Array:
        """Whether each is as good as the other in every way. The lesser violation comes first."""
        own, theirs = self.shortfall, other.shortfall
        no_worse = (own > 0) | jnp.all(self.value <= other.value, axis=-1)
        return jnp.where(own == theirs, no_worse, own < theirs)


class Population(Struct):
    """Points, one a row, and their fitness.

    Args:
        x: the points, shaped (members, variables).
        fitness: theirs. Indexing a population picks rows of both.

    >>> members = jaxde.Population(jnp.eye(2), jaxde.Fitness(jnp.array([2.0, 1.0])))
    >>> members.best().x.tolist()
    [0.0, 1.0]
    """

    x: Array
    fitness: Fitness

    def __getitem__(self, index: Array | int | slice | None) -> Self:
        return take(self, index)

    def best(self) -> Self:
        """The best member."""
        return self[self.fitness.argbest()]

    def sorted(self) -> Self:
        """The members from best to worst."""
        return self[self.fitness.order()]

    def accept(self, trials: Self, won: Array) -> Self:
        """Put each trial that won in its parent's place."""
        return select(won, trials, self)

    def merge(self, others: Self) -> Self:
        """The best of both populations, sorted, and as many as this one has."""
        both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, others)
        return both[both.fitness.order()[: len(self.x)]]

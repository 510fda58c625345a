"""The classic mutations."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxde.core import checks
from jaxde.core.fitness import Population
from jaxde.numerics.control import barrier
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import take
from jaxde.operators.indices import distinct

# The number of random members that each mutation needs.
DONORS = {
    "rand/1": 3,
    "rand/2": 5,
    "best/1": 2,
    "best/2": 4,
    "current-to-best/1": 2,
    "current-to-best/2": 4,
    "current-to-rand/1": 3,
    "rand-to-best/1": 3,
    "randrl/1": 3,
}


def column(value: Any) -> Any:
    """One value per member, ready to scale rows. The barrier keeps it from being recomputed."""
    return barrier(value)[:, None] if jnp.ndim(value) == 1 else value


def mutate(
    name: str, rng: Stream, population: Population, F: Array | float, K: Array | float | None = None
) -> Array:
    """One mutant per member. ``F`` is a number, or one per member.

    ``K`` scales the step towards the best or a random member, and is ``F`` by default.

    Args:
        name: a mutation of ``DE``'s strategies, such as "rand/1" or "current-to-best/1".
        rng: an algorithm's ``ctx.rng``.
        population: the members.
        F: the factor on each difference, usually from 0.4 to 1.
        K: the factor on that step.

    >>> rng = jaxde.operators.Stream(jnp.uint32([1, 2]), float)
    >>> members = jaxde.Population(jnp.eye(4), jaxde.Fitness(jnp.arange(4.0)))
    >>> jaxde.operators.mutate("best/1", rng, members, 0)[3].tolist()
    [1.0, 0.0, 0.0, 0.0]
    """
    name = checks.known("mutation", name, DONORS)
    return mutant(name, population, distinct(rng, len(population.x), DONORS[name]), F, K)


def mutant(
    name: str,
    population: Population,
    donors: list[Array],
    F: Array | float,
    K: Array | float | None = None,
    current: Array | None = None,
) -> Array:
    """The same with given donors, and perhaps for some members, ``current``, alone."""
    F = column(F)
    K = F if K is None else column(K)
    donors = donors[: DONORS[name]]
    if name == "randrl/1":
        donors = _best_first(population, *donors)
    x = population.x if current is None else current
    r = [take(population.x, donor) for donor in donors]
    match name.partition("/")[0]:
        case "rand" | "randrl":
            base = r.pop(0)
        case "best":
            base = population.best().x
        case "current-to-best":
            base = x + K * (population.best().x - x)
        case "current-to-rand":
            base = x + K * (r.pop(0) - x)
        case "rand-to-best":
            start = r.pop(0)
            base = start + K * (population.best().x - start)
    for plus, minus in zip(r[::2], r[1::2], strict=True):
        base = base + F * (plus - minus)
    return base


def _best_first(population: Population, a: Array, b: Array, c: Array) -> list[Array]:
    """The best of three members, then the other two in the order drawn."""
    fa, fb, fc = (population.fitness[index] for index in (a, b, c))
    first, last = (fa <= fb) & (fa <= fc), (fc < fa) & (fc < fb)
    best = jnp.where(first, a, jnp.where(last, c, b))
    return barrier([best, jnp.where(first, b, a), jnp.where(last, b, c)])


def towards(
    x: Array,
    guide: Array,
    plus: Array,
    minus: Array,
    F: Array | float,
    K: Array | float | None = None,
) -> Array:
    """Current-to-guide/1, the form of all mutations that follow an elite member."""
    F = column(F)
    return x + (F if K is None else column(K)) * (guide - x) + F * (plus - minus)


def mixed_mutants(
    names: tuple[str, ...],
    chosen: Array,
    population: Population,
    donors: list[Array],
    F: Array | float,
    K: Array | float,
) -> Array:
    """For each member, the mutant of the mutation that ``chosen`` picks from ``names``."""
    chosen = jnp.broadcast_to(column(chosen), population.x.shape)
    return lax.select_n(chosen, *(mutant(name, population, donors, F, K) for name in names))

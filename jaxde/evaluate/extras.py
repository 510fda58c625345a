"""The ``aux`` of a result's point, under ``has_aux=True``."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.pytrees import row_of
from jaxde.core.seeds import as_keys, run_keys
from jaxde.core.types import Seed
from jaxde.evaluate.host.simulation import Simulation
from jaxde.evaluate.traced.batched import Batched
from jaxde.variables.structure import Structure


def of_jax_function(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    noisy: bool | str,
    x: Array,
    structure: Structure,
    seed: Seed,
) -> Any:
    """The aux of a flat point, or of each row.

    One more call costs less than carrying the aux of every row through the search.
    """
    others: list[Any] = []  # leaves that are no arrays, which a loop cannot return

    def one(x: Array, key: Array) -> list[Any]:
        if isinstance(fun, Batched):
            x, key = x[None], key if noisy == "shared" else key[None]
        aux = fun(structure.unflatten(x), *[key] * bool(noisy), *args)[1]
        leaves, tree = jax.tree.flatten(row_of(aux, 0, 1) if isinstance(fun, Batched) else aux)
        arrays = [a if isinstance(a, Array | np.ndarray | int | float) else None for a in leaves]
        others[:] = tree, leaves
        return arrays

    x = jnp.asarray(x)
    keys = as_keys(run_keys(seed, jnp.arange(x[..., 0].size, dtype=jnp.uint32)))
    # One run after another: all at once might not fit in memory.
    every, keys = one, keys.reshape(x.shape[:-1])
    for _ in x.shape[:-1]:
        every = functools.partial(_in_turn, every)
    found = every(x, keys)
    tree, leaves = others
    return tree.unflatten([b if a is None else a for a, b in zip(found, leaves, strict=True)])


def _in_turn(fun: Callable[[Array, Array], Any], x: Array, keys: Array) -> Any:
    return lax.map(lambda both: fun(*both), (x, keys))


def stacked(each: list[Any]) -> Any:
    """The aux of several runs along a leading axis; as objects, if they differ in form."""

    def stack(*leaves: Any) -> Any:
        if isinstance(leaves[0], Array):
            return jnp.stack(leaves)
        numeric = isinstance(leaves[0], np.ndarray | np.generic | int | float | complex)
        return np.stack(leaves) if numeric else np.fromiter(leaves, object, len(leaves))

    try:
        return jax.tree.map(stack, *each)
    except (ValueError, TypeError):
        return np.fromiter(each, object, len(each))


class HostExtras:
    """Keeps the aux of the points that a run may report, so that none is simulated again."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self._kept: dict[int, dict[bytes, Any]] = {}

    def note(self, run: int, points: np.ndarray) -> None:
        """After a batch, keep the aux of these points of a run, and forget its others."""
        known = self.simulation.aux | self._kept.get(run, {})
        self._kept[run] = {x: known[x] for x in map(np.ndarray.tobytes, points) if x in known}

    def at(self, x: np.ndarray) -> Any:
        """The aux of a flat point, or of each row. After a checkpoint it is simulated again."""
        if x.ndim > 1:
            return stacked([self.at(row) for row in x])
        for known in self._kept.values():
            if x.tobytes() in known:
                return known[x.tobytes()]
        self.simulation.close()  # and so forgets what it has seen
        self.simulation(x[None])
        self._kept[-1] = {x.tobytes(): self.simulation.aux.get(x.tobytes())}  # rows may repeat
        return self._kept[-1][x.tobytes()]

"""Running under the user's mesh, whose rules on types our loops and gathers cannot meet."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import PartitionSpec


def _varying(leaf: Any) -> frozenset[Any]:
    return frozenset(jax.typeof(leaf).mat.varying)


def unconstrained(fun: Callable[..., Any], *args: Any) -> Any:
    """``fun(*args)``, with shardings left to the compiler and no check of what varies."""
    mesh, whole = jax.sharding.get_abstract_mesh(), PartitionSpec()
    if mesh.explicit_axes:
        fun = jax.sharding.auto_axes(fun, axes=mesh.explicit_axes, out_sharding=whole)
    if not mesh.manual_axes:
        return fun(*args)
    # Inside `shard_map`. A map over no further axis turns its check off.
    axes = frozenset().union(*map(_varying, jax.tree.leaves(args)))
    unchecked = jax.shard_map(
        fun, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False
    )
    return jax.tree.map(
        lambda a: lax.pcast(a, tuple(axes - _varying(a)), to="varying"), unchecked(*args)
    )

"""Running under the user's mesh, whose rules on types our loops and gathers cannot meet."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import PartitionSpec

from jaxde.backend.tracing import is_traced


def varying(tree: object) -> frozenset[str]:
    """The axes of a ``shard_map`` along which some leaf differs between devices."""
    return frozenset().union(*(jax.typeof(leaf).mat.varying for leaf in jax.tree.leaves(tree)))


def everywhere() -> Any:
    """The sharding of a point. Without the user's mesh, ``vmap`` fails on an inner ``jit``."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.NamedSharding(mesh, PartitionSpec()) if mesh.explicit_axes else None


def no_mesh() -> Any:
    """A context without the user's mesh, in which to place runs ourselves."""
    unset = jax.sharding.get_abstract_mesh().empty
    return contextlib.nullcontext() if unset else jax.set_mesh(None)


def mesh_of(tree: object) -> Any:
    """A context with the mesh that some of these values are sharded on, if none is set."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if is_traced(leaf)]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    if explicit and jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.use_abstract_mesh(explicit[0])
    return contextlib.nullcontext()


def unconstrained(fun: Callable[..., Any], *args: Any) -> Any:
    """``fun(*args)``, with shardings left to the compiler and no check of what varies."""
    mesh, replicated = jax.sharding.get_abstract_mesh(), PartitionSpec()
    if mesh.explicit_axes:
        fun = jax.sharding.auto_axes(fun, axes=mesh.explicit_axes, out_sharding=replicated)
    if not mesh.manual_axes:
        return fun(*args)
    # Inside `shard_map`. A map over no further axis turns its check off.
    axes = varying(args)

    def forgetting(*args: Any) -> Any:  # an input keeps its mark until an operation drops it
        return fun(*jax.tree.map(lambda a: lax.select(True, a, a) if varying(a) else a, args))

    unchecked = jax.shard_map(
        forgetting,
        in_specs=replicated,
        out_specs=replicated,
        axis_names=frozenset(),
        check_vma=False,
    )
    return jax.tree.map(
        lambda a: lax.pcast(a, tuple(axes - varying(a)), to="varying"), unchecked(*args)
    )


def is_absent() -> bool:
    """Whether nothing can be sharded here: there is no mesh, and one device."""
    return jax.sharding.get_abstract_mesh().empty and jax.device_count() == 1

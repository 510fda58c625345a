"""Running under the user's mesh, whose rules on types our loops and gathers cannot meet."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import PartitionSpec

from jaxde.core.struct import is_traced, varying


def is_pure(tree: Any) -> bool:
    """Whether a JAX transformation is at work. Under ``jit`` even a constant becomes a tracer."""
    return is_traced(tree) or is_traced(jax.device_put(0))


def no_mesh() -> Any:
    """A context without the user's mesh, in which to place runs ourselves."""
    unset = jax.sharding.get_abstract_mesh().empty
    return contextlib.nullcontext() if unset else jax.set_mesh(None)


def mesh_of(tree: Any) -> Any:
    """A context with the mesh that some of these values are sharded on, if none is set."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if is_traced(leaf)]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    if explicit and jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.use_abstract_mesh(explicit[0])
    return contextlib.nullcontext()


def unconstrained(fun: Callable[..., Any], *args: Any) -> Any:
    """``fun(*args)``, with shardings left to the compiler and no check of what varies."""
    mesh, whole = jax.sharding.get_abstract_mesh(), PartitionSpec()
    if mesh.explicit_axes:
        fun = jax.sharding.auto_axes(fun, axes=mesh.explicit_axes, out_sharding=whole)
    if not mesh.manual_axes:
        return fun(*args)
    # Inside `shard_map`. A map over no further axis turns its check off.
    axes = varying(args)

    def forgetting(*args: Any) -> Any:  # an input keeps its mark until an operation drops it
        return fun(*jax.tree.map(lambda a: lax.select(True, a, a) if varying(a) else a, args))

    unchecked = jax.shard_map(
        forgetting, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False
    )
    return jax.tree.map(
        lambda a: lax.pcast(a, tuple(axes - varying(a)), to="varying"), unchecked(*args)
    )

"""Evaluating a batch inside JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxde.engine.job import Job, State
from jaxde.numerics.random import Stream
from jaxde.objective.objective import Objective


class Measured(NamedTuple):
    """What the user's functions say of a batch."""

    value: Array
    violation: Array | None
    gradient: Array | None = None  # at the only point of a phase that asks for it


def _plain(objective: Objective, x: Array, noise: Array | None, outside: Any = None) -> Measured:
    return Measured(objective.values(x, outside, noise), objective.violations(x, outside))


def _spread(mesh: Mesh, objective: Objective, x: Array, noise: Any) -> Measured:
    """The same, with each device taking a share of the rows."""
    padding = ((0, -len(x) % mesh.size), (0, 0))
    padded, noise = jax.tree.map(lambda a: jnp.pad(a, padding, mode="edge"), (x, noise))
    whole, rows = PartitionSpec(), PartitionSpec(*mesh.axis_names)

    def share(*arguments: Any) -> Measured:
        return lax.all_gather(_plain(*arguments), mesh.axis_names, tiled=True)

    measured = jax.shard_map(
        share, mesh=mesh, in_specs=(whole, rows, rows), out_specs=whole, check_vma=False
    )(objective, padded, noise)
    return jax.tree.map(lambda a: a[: len(x)], measured)


def evaluate(
    job: Job,
    objective: Objective,
    state: State,
    x: Array,
    size: Any,
    gradient: bool = False,
    outside: Any = None,
    mesh: Mesh | None = None,
) -> Measured:
    """Host functions are called back for the first ``size`` rows, unless ``outside`` is given."""
    x = job.space.rounded(x)
    if outside is None and objective.hosted is not None:
        outside = objective.hosted.padded(x, size)
    if gradient and objective.differentiable():
        values, pull = jax.vjp(objective.replace(fast_math=False).values, x)
        return Measured(values, objective.violations(x), pull(jnp.ones_like(values))[0][0])
    noise = objective.noise(Stream(state.key, x.dtype, "noise"), len(x))
    return (
        _plain(objective, x, noise, outside) if mesh is None else _spread(mesh, objective, x, noise)
    )

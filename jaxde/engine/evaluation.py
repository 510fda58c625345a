"""Evaluating a batch inside JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxde.core.protocol import Batch
from jaxde.engine.job import Job, State
from jaxde.numerics.abreast import if_needed
from jaxde.numerics.random import Stream
from jaxde.objective.objective import Objective


class Measured(NamedTuple):
    """What the user's functions say of a batch."""

    value: Array
    violation: Array | None
    residuals: Array | None
    gradient: Array | None = None  # at the leading rows, if the phase asks
    jacobian: Array | None = None


def _plain(objective: Objective, x: Array, noise: Array | None, outside: Any = None) -> Measured:
    return Measured(objective.values(x, outside, noise), *objective.violations(x, outside))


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


def _sloped(objective: Objective, x: Array) -> Measured:
    exact = objective.replace(fast_math=False)
    values, pull = jax.vjp(exact.values, x)
    found = Measured(values, *exact.violations(x), pull(jnp.ones_like(values))[0])
    return found._replace(jacobian=exact.jacobian(x))


def evaluate(
    job: Job,
    objective: Objective,
    state: State,
    batch: Batch,
    sloped: int = 0,
    outside: Any = None,
    mesh: Mesh | None = None,
) -> Measured:
    """Host functions are called back for the rows that count, unless ``outside`` is given."""
    x, sloped = job.space.rounded(batch.x), sloped and objective.differentiable() * sloped
    if sloped == len(x) and batch.sloped is None:
        return _sloped(objective, x)
    if outside is None and objective.hosted is not None:
        outside = objective.hosted.padded(objective.for_host(x), batch.size)
    noise = objective.noise(Stream(state.key, x.dtype, "noise"), len(x))
    found = (
        _plain(objective, x, noise, outside) if mesh is None else _spread(mesh, objective, x, noise)
    )
    if not sloped:
        return found

    def slopes(_: Any) -> Any:
        return _sloped(objective, x[:sloped])[-2:]

    jacobian = None if found.residuals is None else (*found.residuals[:sloped].shape, x.shape[1])
    unread: Any = jnp.zeros_like(x[:sloped]), jacobian and jnp.zeros(jacobian, x.dtype)
    wanted = True if batch.sloped is None else batch.sloped
    return Measured(*found[:3], *if_needed(lambda: wanted, slopes, unread))

"""Where the runs of one compiled call live, and how a function of one run is mapped over them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxde.backend import kernels
from jaxde.backend.layout import Layout

RUNS = "jaxde runs"  # the name of the axis that `vmap` maps


class Placement(NamedTuple):
    """How many runs share each call, as a group, and on which devices.

    On one CPU device a group is a single run, and threads take the groups in turn. On accelerators
    it is a ``vmap`` over as many runs as fit. With several devices, each holds a share of it.
    """

    devices: tuple[Any, ...]
    width: int = 1  # the runs in a group
    vmap: bool = False
    spread: bool = False  # there is one run, and the devices share its evaluations

    @property
    def stacked(self) -> bool:
        """Whether a group's state has a leading axis of runs."""
        return self.vmap or self.width > 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of a group's state."""
        return (self.width,) if self.stacked else ()

    @property
    def mesh(self) -> Mesh | None:
        """The devices as a mesh, if there are several."""
        return Mesh(np.array(self.devices), ("device",)) if len(self.devices) > 1 else None

    def with_at_most(self, most: int, runs: int) -> Self:
        """With ``runs`` cut into the fewest equal groups that put at most so many on a device."""
        count = len(self.devices)
        groups = -(-runs // (max(1, most) * count))
        return self._replace(width=-(-runs // (groups * count)) * count)

    def layout(self, dim: int = 0) -> Layout:
        """The fastest layout here for so many variables. Without them it is not tuned."""
        if self.vmap:
            return Layout.LOCK_STEP
        if self.spread or self.devices[0].platform != "cpu":
            return Layout.PORTABLE
        return Layout.for_cpu(dim, fused=kernels.AVAILABLE)

    def sharding(self, per_run: bool = False) -> Any:
        """The place of what all runs share, or of what each run has its own of."""
        if self.mesh is None:
            return jax.sharding.make_single_device_sharding(self.devices[0])
        split = per_run and self.stacked
        return NamedSharding(self.mesh, PartitionSpec("device") if split else PartitionSpec())

    def lift(self, fun: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        """Turn ``fun(shared, own)`` for one run into the same for a group."""
        if not self.stacked:
            return fun

        def only_run(shared: Any, own: Any) -> Any:
            out = fun(shared, jax.tree.map(lambda a: a[0], own))
            return jax.tree.map(lambda a: a[None], out)

        on_device = jax.vmap(fun, (None, 0), axis_name=RUNS) if self.vmap else only_run
        if self.mesh is None:
            return on_device
        runs = PartitionSpec("device")
        return jax.shard_map(
            on_device,
            mesh=self.mesh,
            in_specs=(PartitionSpec(), runs),
            out_specs=runs,
            check_vma=False,
        )

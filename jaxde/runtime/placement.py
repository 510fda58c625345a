"""Placing runs on devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxde.algorithms.auto.portfolio import Portfolio
from jaxde.backend import inline, kernels, relay
from jaxde.backend.jaxprs import SHORT_SUM
from jaxde.backend.layout import LOCK_STEP, PORTABLE, Layout, local_devices
from jaxde.core import capacity
from jaxde.engine.job import Job
from jaxde.engine.loop import RUNS
from jaxde.evaluate.evaluator import Evaluator

_COSTLY = 10_000  # operations a point, from which sharing a batch among devices pays
_MOST_SPLIT = 20_000  # batches
_USUAL = 100  # rows. A wider batch pays with cheaper points


class Placement(NamedTuple):
    """How many runs share one call (a lane), and where they live.

    On one CPU device a lane is a single run, and threads take the lanes in turn. On accelerators a
    lane is a ``vmap`` over as many runs as fit. With several devices each holds a share of it.
    """

    devices: tuple[Any, ...]
    width: int  # runs in a lane
    vmap: bool
    spread: bool = False  # one run, whose evaluations the devices share
    optimise: bool = True  # whether a call does enough work for that to pay
    relayed: bool = False  # the search's loop asks Python for its answers

    @property
    def stacked(self) -> bool:
        """Whether a lane's state has a leading axis of runs."""
        return self.vmap or self.width > 1

    @property
    def shape(self) -> tuple[int, ...]:
        """That leading axis, or none."""
        return (self.width,) if self.stacked else ()

    @property
    def mesh(self) -> Mesh | None:
        """The devices as a mesh, if there are several."""
        return Mesh(np.array(self.devices), ("device",)) if len(self.devices) > 1 else None

    def layout(self, dim: int, on_host: bool) -> Layout:
        """The fastest for it. A host function's time dwarfs what tuning would save."""
        if self.vmap:
            return LOCK_STEP
        if self.spread or self.devices[0].platform != "cpu":
            return PORTABLE
        return kernels.fastest(0 if on_host else dim)

    def sharding(self, per_run: bool = False) -> Any:
        """The place of what all runs share, or of what each has its own of."""
        if self.mesh is None:
            return jax.sharding.make_single_device_sharding(self.devices[0])
        split = per_run and self.stacked
        return NamedSharding(self.mesh, PartitionSpec("device") if split else PartitionSpec())

    def lift(self, fun: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        """Turn ``fun(shared, own)`` for one run into the same for a lane."""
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


def _is_relayed(job: Job, evaluator: Evaluator, single: bool) -> bool:
    """Whether it is the default's, and that pays."""
    method = job.algorithm
    if type(method) is not Portfolio:
        return False
    if max(8 * method.width, method.population or 0) > SHORT_SUM // 2:
        return False
    if evaluator.on_host:
        return not method.calls_libraries  # which would move the loop to a thread of XLA's
    # A short search costs more to compile than one loop would save.
    batches = min(int(job.max_evals) // method.width, int(job.max_generations))
    return single and batches <= _MOST_SPLIT


def choose(job: Job, evaluator: Evaluator, runs: int, batching: str, single: bool) -> Placement:
    """The placement of ``runs`` runs in this process. A ``single`` one has no axis of runs."""
    devices = local_devices()[: 1 if evaluator.on_host or evaluator.sequential else None]
    members, itemsize = job.algorithm.population, job.space.dtype.itemsize
    assert members is not None
    work = evaluator.fun.program.work / evaluator.fun.points if evaluator.fun else 0
    if runs == 1 and len(devices) > 1 and work * max(1, members / _USUAL) >= _COSTLY:
        return Placement(devices, 1, vmap=False, spread=True)
    devices = devices[:runs]
    if evaluator.sequential or (batching != "vmap" and devices[0].platform == "cpu"):
        if len(devices) > 1 or job.algorithm._calls_back or not evaluator.is_self_contained:
            return Placement(devices, len(devices), vmap=False)
        # Without kernels, a step's many operations would each be handed to a thread.
        device, pays = inline.instead_of(devices[0]), _is_relayed(job, evaluator, single)
        relayed = pays and kernels.fastest(0).fused and relay.serves(device)
        return Placement((device,), 1, vmap=False, relayed=relayed)
    size = capacity.run_bytes(members, job.space.dim, itemsize)
    size += 4 * min(members, evaluator.chunk or members) * itemsize * evaluator.peak
    most = max(1, capacity.memory() // (4 * size)) * len(devices)
    waves = -(-runs // most)
    return Placement(devices, -(-runs // (waves * len(devices))) * len(devices), vmap=True)

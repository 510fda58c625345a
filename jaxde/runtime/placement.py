"""Placing runs on devices."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxde.algorithms.auto.portfolio import Portfolio
from jaxde.backend import inline, kernels, relay
from jaxde.backend.devices import local_devices
from jaxde.backend.jaxprs import SHORT_SUM
from jaxde.backend.layout import LOCK_STEP, PORTABLE, Layout
from jaxde.core import capacity
from jaxde.engine.job import Job
from jaxde.engine.loop import RUNS
from jaxde.evaluate.evaluator import Evaluator
from jaxde.planning.frugal import Frugal

# The operations in a batch from which devices share it. Each step then waits for an exchange of
# values, which takes as long as an accelerator needs for many millions of operations.
_WORTH_SHARING = {"cpu": 10**6, "accelerator": 10**10}
_MOST_SPLIT = 20_000  # batches
_USUAL = 100  # rows, which a smaller population is counted as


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

    def room(self) -> int:
        """The bytes that a call may take on each device. The rest is for states and fragments."""
        return min(map(capacity.memory, self.devices)) // 2

    def with_at_most(self, most: int, runs: int) -> Self:
        """With ``runs`` cut into the fewest equal lanes that put at most so many on a device."""
        lanes = -(-runs // (max(1, most) * (count := len(self.devices))))
        return self._replace(width=-(-runs // (lanes * count)) * count)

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


def _is_worth_sharing(job: Job, evaluator: Evaluator, on_cpu: bool) -> bool:
    """Whether one run gains from several devices."""
    work = evaluator.fun.program.work / evaluator.fun.points if evaluator.fun else 0
    rows = max(_USUAL, job.algorithm.population or 0)
    return work * rows >= _WORTH_SHARING["cpu" if on_cpu else "accelerator"]


def choose(job: Job, evaluator: Evaluator, runs: int, batching: str, single: bool) -> Placement:
    """The placement of ``runs`` runs in this process. A ``single`` one has no axis of runs."""
    devices = local_devices()[: 1 if evaluator.on_host or evaluator.sequential else None]
    if evaluator.fun is None and evaluator.is_self_contained:
        devices = (inline.cpu(),)
    on_cpu = batching != "vmap" and devices[0].platform == "cpu"
    if runs == 1 and len(devices) > 1 and _is_worth_sharing(job, evaluator, on_cpu):
        return Placement(devices, 1, vmap=False, spread=True)
    devices = devices[:runs]
    if on_cpu or evaluator.sequential or isinstance(job.algorithm, Frugal):
        if len(devices) > 1 or not evaluator.is_self_contained:
            return Placement(devices, len(devices), vmap=False)
        # Without kernels, a step's many operations would each be handed to a thread.
        device, pays = inline.instead_of(devices[0]), _is_relayed(job, evaluator, single)
        relayed = pays and kernels.fastest(0).fused and relay.serves(device)
        return Placement((device,), 1, vmap=False, relayed=relayed)
    # A guess, which is corrected once XLA has said what the program needs.
    members, itemsize = job.algorithm.population or 1, job.space.dtype.itemsize
    size = capacity.run_bytes(members, job.space.dim, itemsize)
    size += min(members, evaluator.chunk or members) * itemsize * evaluator.peak
    side_by_side = Placement(devices, runs, vmap=True)
    return side_by_side.with_at_most(side_by_side.room() // size, runs)

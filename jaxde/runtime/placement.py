"""Choosing the devices, the groups and the runner for a job."""

from jaxde.backend import inline
from jaxde.backend.devices import local_devices
from jaxde.backend.placement import Placement
from jaxde.core import capacity
from jaxde.core.types import Seed
from jaxde.engine.job import Job
from jaxde.evaluate.evaluator import Evaluator
from jaxde.planning.frugal import is_planned
from jaxde.runtime.compiled import CompiledRunner
from jaxde.runtime.log import Log
from jaxde.runtime.runner import Runner
from jaxde.runtime.stepped import SteppedRunner

# The operations in a batch from which devices share it. Each step then waits for an exchange of
# values, which takes as long as an accelerator needs for many millions of operations.
_WORTH_SHARING = {"cpu": 10**6, "accelerator": 10**10}
_USUAL = 100  # rows, which a smaller population is counted as


def room(placement: Placement) -> int:
    """The bytes that a call may take on each device. The rest is for states and fragments."""
    return min(map(capacity.memory, placement.devices)) // 2


def _is_worth_sharing(job: Job, evaluator: Evaluator, on_cpu: bool) -> bool:
    """Whether one run gains from several devices."""
    work = evaluator.fun.program.work / evaluator.fun.points if evaluator.fun else 0
    rows = max(_USUAL, job.algorithm.population or 0)
    return work * rows >= _WORTH_SHARING["cpu" if on_cpu else "accelerator"]


def is_stepped(job: Job, evaluator: Evaluator) -> bool:
    """Whether Python is needed between batches: for a host function, or for the planner."""
    return evaluator.on_host or is_planned(job.algorithm)


def takes_turns(job: Job, evaluator: Evaluator) -> bool:
    """Whether runs must go one after another."""
    return is_stepped(job, evaluator) or evaluator.sequential


def choose(job: Job, evaluator: Evaluator, runs: int, batching: str) -> Placement:
    """The placement of so many runs in this process."""
    devices, in_turn = local_devices(), takes_turns(job, evaluator)
    on_cpu = batching != "vmap" and devices[0].platform == "cpu"
    if evaluator.fun is None and evaluator.is_self_contained:
        return Placement((inline.cpu(),))
    if runs == 1 and len(devices) > 1 and not in_turn and _is_worth_sharing(job, evaluator, on_cpu):
        return Placement(devices, spread=True)
    devices = devices[: 1 if in_turn else runs]
    if on_cpu or in_turn:
        if len(devices) == 1 and evaluator.is_self_contained:
            devices = (inline.instead_of(devices[0]),)
        return Placement(devices, width=len(devices))
    # A guess, which is corrected once XLA has said what the program needs.
    members, itemsize = job.algorithm.population or 1, job.space.dtype.itemsize
    size = capacity.run_bytes(members, job.space.dim, itemsize)
    size += min(members, evaluator.chunk or members) * itemsize * evaluator.peak
    side_by_side = Placement(devices, runs, vmap=True)
    return side_by_side.with_at_most(room(side_by_side) // size, runs)


def _require_room(runner: Runner) -> Runner:
    """Refuse a program that cannot fit: the system would kill it."""
    if runner.scratch > capacity.HARMLESS:
        rows = runner.evaluator.chunk or runner.job.algorithm.population or 1
        chunk = rows * room(runner.placement) // runner.scratch
        capacity.require(
            runner.scratch,
            f"evaluating {rows:,} points at once",
            f"pass chunk={chunk}" if chunk else "even one point is too large, so shrink the data",
            runner.placement.devices[0],
        )
    return runner


def make_runner(
    job: Job, evaluator: Evaluator, seed: Seed, runs: int, batching: str, log: Log | None
) -> Runner:
    """A runner whose calls fit in the free memory, with fewer runs side by side if need be."""
    placement = choose(job, evaluator, runs, batching)
    if is_stepped(job, evaluator):
        return _require_room(SteppedRunner(job, evaluator, seed, placement, log))
    while True:
        runner = CompiledRunner(job, evaluator, seed, placement)
        each = placement.width // len(placement.devices)
        if each <= 1 or runner.scratch <= capacity.HARMLESS or runner.scratch <= room(placement):
            return _require_room(runner)
        placement = placement.with_at_most(each * room(placement) // runner.scratch, runs)

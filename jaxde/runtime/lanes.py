"""A lane: runs that share each call, and what every way of moving them on has in common."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.kernels import fused
from jaxde.core.result import Result, Status
from jaxde.core.seeds import run_keys_on_host
from jaxde.core.types import Seed
from jaxde.engine import outcome, steps
from jaxde.engine.job import Job, State, progress
from jaxde.engine.packing import Packing
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.extras import HostExtras
from jaxde.evaluate.ticket import Answer
from jaxde.runtime.compilation import Compiled, for_lane
from jaxde.runtime.log import Log
from jaxde.runtime.placement import Placement

_WORTH_STACKING = 2**18  # bytes of a state, which are copied sooner than one result is read


def gauge(job: Job, state: State) -> list[Array]:
    """The progress, which is 1 at the end alone, and the evaluations."""
    share = jnp.minimum(progress(job, state), 0.999)
    return [jnp.where(state.status == Status.RUNNING, share, 1), state.nfev.astype(share.dtype)]


def as_step(
    advance: Callable[..., State],
    shared: Packing,
    states: Packing,
    placement: Placement,
    *more: Any,
) -> tuple[Any, tuple[Any, ...]]:
    """``advance(job, evaluator, state, quota, *more)`` for a lane, on packed arrays.

    ``step(shared, (state, quota, *more))`` gives the next state, and its gauge and phase.
    """

    def unpacked(both: tuple[list[Array], list[Array]]) -> tuple[Any, State]:
        return shared.unpack(both[0]), states.unpack(both[1])

    def step(common: list[Array], own: tuple[Any, ...]) -> tuple[Any, ...]:
        def packed(state: State) -> tuple[list[Array], Array]:
            return states.pack(state), jnp.stack([*gauge(job, state), state.phase])

        (job, evaluator), state = fused(unpacked)((common, own[0]))
        return fused(packed)(advance(job, evaluator, state, *own[1:]))

    return for_lane(step, shared, (states.shapes, states.example.nfev, *more), placement)


class Lane:
    """Some runs, and how far they are."""

    def __init__(self, runs: np.ndarray) -> None:
        self.runs = runs
        self.state: list[Any] = []  # packed
        self.waiting: Any = None  # the batch that has been asked for, if that goes batch by batch
        self.shared: list[Any] | None = None  # its own job, packed, in place of the runner's
        self.cut_short: list[Any] | None = None  # after part of a batch; never checkpointed
        self.witness: Answer | None = None  # the host's, at the last point of the first batch
        self.replay: Any = None  # its planner, on a small budget
        self.phase = 0  # where each has a program, which does nothing in another and tells which
        self.progress = 0.0
        self.nfev = 0.0

    def note_witness(self, outside: Answer, size: int) -> None:
        """Take the host's answer to a batch of so many points a run, if that is the first."""
        if size and not self.nfev and self.witness is None:
            self.witness = jax.tree.map(lambda a: a[size - 1], outside)

    def note(self, gauges: np.ndarray) -> None:
        """Take the gauges of its runs, which lead the last axis."""
        if gauges.ndim == 1:
            self.progress, self.nfev = gauges[:2].tolist()
        else:
            self.progress, self.nfev = gauges[:, 0].mean(dtype=float), float(gauges[:, 1].max())


class Runner:
    """The compiled programs of a job, applied to lanes. ``states`` packs the state of one run."""

    compiled: Compiled
    states: Packing
    scratch = 0  # the bytes that one call allocates for itself on each device
    extras: HostExtras | None = None
    log: Log | None = None

    def __init__(self, job: Job, evaluator: Evaluator, seed: Seed, placement: Placement) -> None:
        self.evaluator, self.seed, self.placement = evaluator, seed, placement
        self.compile(job)
        self.job = job.replace(space=jax.tree.map(np.asarray, job.space))
        self.form: State = self.states.example

    def compile(self, job: Job) -> None:
        """Get the programs."""
        raise NotImplementedError

    def advance(self, lane: Lane, quota: float, deadline: float = math.inf) -> None:
        """Spend about ``quota`` evaluations of each run, in complete batches."""
        raise NotImplementedError

    @property
    def _is_small(self) -> bool:
        return sum(a.size * a.dtype.itemsize for a in self.states.shapes) <= _WORTH_STACKING

    def start(self, lanes: list[Lane]) -> None:
        """Give them their first states, which are made sooner together."""
        shape = len(lanes), *self.placement.shape
        keys = run_keys_on_host(self.seed, np.concatenate([lane.runs for lane in lanes]))
        packed = self.states.pack(steps.initial(self.form, keys.reshape(*shape, 2), np), np)
        for index, lane in enumerate(lanes):
            lane.state = [array[index] for array in packed]

    def packed(self, lane: Lane) -> list[Any]:
        """The lane's state, as the programs take it."""
        if not lane.state:
            self.start([lane])
        return lane.state

    def per_run(self, tree: object) -> Any:
        """In NumPy, with a leading axis of runs."""
        return jax.tree.map(lambda a: np.asarray(a)[... if self.placement.stacked else None], tree)

    def state(self, lane: Lane) -> State:
        """The lane's state on the host, with a leading axis of runs."""
        return self.states.unpack(self.per_run(self.packed(lane)))

    def restore(self, lane: Lane, state: State) -> None:
        """The reverse of ``state``."""
        lane.state = [a if self.placement.stacked else a[0] for a in self.states.pack(state, np)]
        lane.nfev = float(np.max(state.nfev))

    def results(self, lanes: list[Lane]) -> list[Result]:
        """The results so far, on the host, in parts with a leading axis of runs."""
        states = [lane.cut_short or self.packed(lane) for lane in lanes]
        if len(lanes) > 1 and not self.placement.stacked and self._is_small:
            together = [np.array([*map(np.asarray, parts)]) for parts in zip(*states, strict=True)]
            return [outcome.result(self.job, self.states.unpack(together), np)]
        return [
            self.per_run(outcome.result(self.job, self.states.on_host(state), np))
            for state in states
        ]

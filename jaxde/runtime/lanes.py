"""A lane: runs that share each call, and the ways to move them on."""

import math
from typing import Any

import jax
import numpy as np

from jaxde.core.result import Result
from jaxde.core.seeds import run_keys_on_host
from jaxde.core.types import Seed
from jaxde.engine import outcome, steps
from jaxde.engine.job import Job, State
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.extras import HostExtras
from jaxde.evaluate.ticket import Answer, Ticket
from jaxde.runtime.compilation import compiled
from jaxde.runtime.placement import Placement

_WORTH_STACKING = 2**18  # bytes of a state, which are copied sooner than one result is read


class Lane:
    """Some runs, and how far they are."""

    def __init__(self, runs: np.ndarray) -> None:
        self.runs = runs
        self.state: list[Any] | None = None  # packed
        self.asked: Ticket | None = None  # of the host
        self.allowed: Any = None  # those points, with NaN for the barred ones, if any can be
        self.cut_short: list[Any] | None = None  # after part of a batch; never checkpointed
        self.witness: Answer | None = None  # the host's, at the last point of the first batch
        self.progress = 0.0
        self.nfev = 0.0

    def counted(self) -> np.ndarray:
        """Which of the rows that were asked count."""
        assert self.asked is not None
        counted = np.arange(self.asked.x.shape[-2]) < self.asked.size[..., None]
        if counted.ndim > 1:
            counted[1:][self.runs[1:] == self.runs[:-1]] = False  # padding
        return counted


class Runner:
    """The compiled function of a job, applied to lanes."""

    def __init__(self, job: Job, evaluator: Evaluator, seed: Seed, placement: Placement) -> None:
        self.compiled, self._shared = compiled(job, evaluator, placement)
        self.job = job.replace(space=jax.tree.map(np.asarray, job.space))
        self.evaluator, self.seed, self.placement = evaluator, seed, placement
        self.form: State = self.compiled.state.example  # of one run
        fun = evaluator.hosted and evaluator.hosted.fun
        self.extras = HostExtras(fun.simulation) if fun and fun.simulation.host.has_aux else None
        self._blank = steps.initial(self.form, np.zeros((*placement.shape, 2)), np)

    @property
    def _is_small(self) -> bool:
        return sum(a.nbytes for a in jax.tree.leaves(self._blank)) <= _WORTH_STACKING

    def _packed(self, lane: Lane) -> list[Any]:
        if lane.state is None:
            keys: Any = run_keys_on_host(self.seed, lane.runs).reshape(*self.placement.shape, 2)
            lane.state = self.compiled.state.pack(self._blank._replace(key=keys), np)
        return lane.state

    def _step(self, lane: Lane, given: object, complete: bool = True) -> None:
        state, gauge, x = self.compiled.step(self._shared, (self._packed(lane), given))
        if not complete:
            lane.cut_short = state
            return
        gauge = np.asarray(gauge)
        shares, counts, _ = gauge.reshape(-1, 3).T.tolist()
        lane.state, lane.progress, lane.nfev = state, sum(shares) / len(shares), max(counts)
        if x is not None:
            size: Any = gauge[..., 2].astype(np.int32)
            lane.asked, lane.allowed = Ticket(x[0], size), x[1]

    def advance(self, lane: Lane, quota: float, deadline: float = math.inf) -> None:
        """Spend about ``quota`` evaluations of each run, in complete batches; one with a host."""
        if self.evaluator.hosted is None:
            self._step(lane, np.full(self.placement.shape, min(quota, 1e9), self.form.nfev.dtype))
        elif len(x := self.ask(lane)):
            hosted = self.evaluator.hosted
            first, *others = hosted.simulations
            first.keeps_partial = not others  # so that Ctrl-C loses no finished simulation
            outside = hosted.evaluate(x, deadline)
            self.tell(lane, outside, any(simulation.cut for simulation in hosted.simulations))
            if self.extras is not None:
                state = self.compiled.state.unpack(self._per_run(lane.cut_short or lane.state))
                self.extras.note(lane.runs, self.job.space.rounded(state.best.x, np))
            if first.interrupted is not None:
                raise first.interrupted
        else:
            lane.progress = 1.0  # only padding is left

    def ask(self, lane: Lane) -> np.ndarray:
        """The points that the runs of a host job wait for."""
        if lane.asked is None:
            space, shape = self.job.space, self.placement.shape
            blank: Any = np.zeros((*shape, self.compiled.rows, space.dim), space.dtype)
            lane.asked = Ticket(blank, np.zeros(shape, np.int32))  # type: ignore[arg-type]
            self.tell(lane, self.evaluator.blank((0,), space.dtype))
        x = lane.asked.x if lane.allowed is None else lane.allowed
        return self.job.space.rounded(np.asarray(x)[lane.counted()], np)

    def overrule(self, lane: Lane, points: np.ndarray) -> None:
        """Wait for these points instead, in each of the lane's runs."""
        assert lane.asked is not None
        size: Any = np.full(self.placement.shape, len(points), np.int32)
        x: Any = np.resize(points, lane.asked.x.shape[-2:]).astype(self.job.space.dtype)
        lane.allowed = None
        if self.evaluator.guarded:
            lane.allowed = np.broadcast_to(
                self.evaluator.for_host(self.job.space.rounded(x)), lane.asked.x.shape
            )
        lane.asked = Ticket(np.broadcast_to(x, lane.asked.x.shape), size)  # type: ignore[arg-type]

    def tell(self, lane: Lane, outside: Answer, cut: bool = False) -> None:
        """Take a row for each of the points last asked, or for the first few."""
        assert lane.asked is not None
        counted = lane.counted()
        if not (complete := len(outside.value) == np.count_nonzero(counted) and not cut):
            counted &= counted.cumsum().reshape(counted.shape) <= len(outside.value)
        elif not lane.nfev and (size := np.ravel(lane.asked.size)[0]):
            lane.witness = jax.tree.map(lambda a: a[size - 1], outside)
        padded = self.evaluator.blank(counted.shape, self.job.space.dtype).filled(counted, outside)
        self._step(
            lane, (Ticket(lane.asked.x, counted.sum(axis=-1, dtype=np.int32)), padded), complete
        )

    def _per_run(self, tree: object) -> Any:
        return jax.tree.map(lambda a: np.asarray(a)[... if self.placement.stacked else None], tree)

    def state(self, lane: Lane) -> State:
        """The lane's state on the host, with a leading axis of runs."""
        return self.compiled.state.unpack(self._per_run(self._packed(lane)))

    def restore(self, lane: Lane, state: State) -> None:
        """The reverse of ``state``."""
        lane.state = [
            a if self.placement.stacked else a[0] for a in self.compiled.state.pack(state, np)
        ]
        lane.nfev = float(np.max(state.nfev))

    def results(self, lanes: list[Lane]) -> list[Result]:
        """The results so far, on the host, in parts with a leading axis of runs."""
        states = [lane.cut_short or self._packed(lane) for lane in lanes]
        if len(lanes) > 1 and not self.placement.stacked and self._is_small:
            together = [np.array([*map(np.asarray, parts)]) for parts in zip(*states, strict=True)]
            return [outcome.result(self.job, self.compiled.state.unpack(together), np)]
        return [
            self._per_run(outcome.result(self.job, self.compiled.state.on_host(state), np))
            for state in states
        ]

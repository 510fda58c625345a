"""What the two runners have in common: groups of runs, and their states."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.packing import Packing
from jaxde.backend.placement import Placement
from jaxde.core.result import Result
from jaxde.core.seeds import run_keys_on_host
from jaxde.core.status import Status
from jaxde.core.types import Seed
from jaxde.engine import outcome, steps
from jaxde.engine.job import Job, State, progress
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Answer

_WORTH_STACKING = 2**18  # bytes of a state, which are copied sooner than one result is read


def gauges(job: Job, state: State) -> list[Array]:
    """What Python reads after each call: the progress, nfev, and the best feasible value if any.

    The progress is 1 at the end alone.
    """
    share, best = jnp.minimum(progress(job, state), 0.999), state.best.fitness
    share = jnp.where(state.status == Status.RUNNING, share, 1)
    lowest = jnp.inf if job.objectives else jnp.where(best.feasible, best.value, jnp.inf)
    return [share, *(jnp.asarray(a, share.dtype) for a in (state.nfev, lowest))]


class Group:
    """Runs that share each call of a program, and how far they are."""

    def __init__(self, runs: np.ndarray) -> None:
        self.runs = runs  # their numbers
        self.state: list[Any] = []  # packed
        self.progress = 0.0
        self.nfev = 0.0
        self.best = math.inf
        # The rest is for the stepped runner.
        self.waiting: Any = None  # the batch that has been asked for
        self.cut_short: list[Any] | None = None  # the state after part of a batch; never saved
        self.witness: Answer | None = None  # the host's, at the last point of the first batch
        self.replay: Any = None  # the planner, on a small budget

    def note(self, gauges: np.ndarray) -> None:
        """Take the gauges of its runs, which lead the last axis."""
        if gauges.ndim == 1:
            self.progress, self.nfev, self.best = gauges[:3].tolist()
        else:
            self.progress, self.nfev = gauges[:, 0].mean(dtype=float), float(gauges[:, 1].max())
            self.best = np.fmin.reduce(gauges[:, 2])


class Runner:
    """The compiled programs of a job, applied to groups.

    A subclass gives ``states``, the packing of one run's state, and ``scratch``, the bytes that a
    call allocates for itself on each device.
    """

    states: Packing
    scratch: int
    quota = 1.0  # the evaluations of each run that a call should be given first

    def __init__(self, job: Job, evaluator: Evaluator, seed: Seed, placement: Placement) -> None:
        self.job = job.replace(space=jax.tree.map(np.asarray, job.space))
        self.evaluator, self.seed, self.placement = evaluator, seed, placement

    def advance(self, group: Group, quota: float, deadline: float = math.inf) -> None:
        """Spend about ``quota`` evaluations of each run, in complete batches."""
        raise NotImplementedError

    def with_aux(self, result: Result) -> Result:
        """The final result, with a host function's ``aux`` if it has one."""
        return result

    @property
    def is_storable(self) -> bool:
        """Whether its programs may go to the disk: none has an array of the user's built in."""
        derivatives = self.job.takes_gradients
        holders = (program.holds_data(derivatives) for program in self.evaluator.programs)
        return not (self.job.code.holds_data or any(holders))

    @property
    def form(self) -> State:
        """The shapes of one run's state."""
        return self.states.example

    @property
    def state_bytes(self) -> int:
        """The size of one run's state."""
        return sum(a.size * a.dtype.itemsize for a in self.states.shapes)

    def start(self, groups: list[Group]) -> None:
        """Give the groups their first states, which are made sooner together."""
        shape = len(groups), *self.placement.shape
        keys = run_keys_on_host(self.seed, np.concatenate([group.runs for group in groups]))
        packed = self.states.pack(steps.initial(self.form, keys.reshape(*shape, 2), np), np)
        for index, group in enumerate(groups):
            group.state = [array[index] for array in packed]

    def started(self, run: int) -> Group:
        """A new group, all of whose runs have this number."""
        self.start([group := Group(np.full(self.placement.width, run))])
        return group

    def _per_run(self, tree: object) -> Any:
        return jax.tree.map(lambda a: np.asarray(a)[... if self.placement.stacked else None], tree)

    def state(self, group: Group) -> State:
        """The group's state in NumPy, with a leading axis of runs."""
        return self.states.unpack(self._per_run(group.state))

    def restore(self, group: Group, state: State) -> None:
        """Give the group a state in NumPy, with a leading axis of runs."""
        group.state = [a if self.placement.stacked else a[0] for a in self.states.pack(state, np)]
        group.nfev = float(np.max(state.nfev))
        group.progress = float(np.all(state.status != Status.RUNNING))

    def results(self, groups: list[Group]) -> list[Result]:
        """The results so far in NumPy, in parts that each have a leading axis of runs."""
        states = [group.cut_short or group.state for group in groups]
        if len(groups) > 1 and not self.placement.stacked and self.state_bytes <= _WORTH_STACKING:
            together = [np.array([*map(np.asarray, parts)]) for parts in zip(*states, strict=True)]
            return [outcome.result(self.job, self.states.unpack(together), np)]
        return [
            self._per_run(outcome.result(self.job, self.states.on_host(state), np))
            for state in states
        ]

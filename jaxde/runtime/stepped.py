"""The stepped runner: a batch at a time, with its answer from Python in between."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.backend.compile import Destination, programs
from jaxde.backend.placement import Placement
from jaxde.core.result import Result
from jaxde.core.status import Status
from jaxde.core.types import Seed
from jaxde.engine.job import Job, State
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.extras import HostExtras
from jaxde.evaluate.ticket import Answer, Outline, Ticket
from jaxde.planning import frugal
from jaxde.runtime.log import Log
from jaxde.runtime.runner import Group, Runner
from jaxde.runtime.step_programs import PHASE, POINTS, SIZE, Step, compile_steps

_JOINED = 256  # entries, up to which the job's arrays travel as one: every batch is a call


class _Waiting(NamedTuple):
    """A batch that a run waits for."""

    step: Step
    ticket: list[Any]  # packed
    x: np.ndarray  # the rows that count, with NaN for the barred ones


class SteppedRunner(Runner):
    """One run at a time, for host functions and the planner. ``compat`` asks and tells itself."""

    def __init__(
        self,
        job: Job,
        evaluator: Evaluator,
        seed: Seed,
        placement: Placement,
        log: Log | None = None,
        optimised: bool = True,
    ) -> None:
        super().__init__(job, evaluator, seed, placement)
        self._log, self._planned = log, frugal.for_runner(job.algorithm)
        destination = Destination(placement, placement.layout(), _JOINED, optimised)
        shared = (
            job.replace(algorithm=self._planned or job.algorithm),
            evaluator.replace(hosted=None),
        )
        outline = Outline(
            evaluator.violated_outside, evaluator.outside_residuals, objectives=job.objectives
        )
        self._steps, self._shared = programs(
            compile_steps, shared, destination, self.is_storable, outline
        )
        self.states, self.scratch = self._steps.states, self._steps.scratch
        self._simulations = evaluator.hosted.simulations if evaluator.hosted else []
        fun = evaluator.hosted and evaluator.hosted.fun
        self._extras = HostExtras(fun.simulation) if fun and fun.simulation.host.has_aux else None

    def advance(self, group: Group, quota: float, deadline: float = math.inf) -> None:
        hosted, until = self.evaluator.hosted, group.nfev + quota
        while True:
            if self._planned is not None:
                self._plan(group, self._planned)
            if not len(x := self.ask(group)):
                group.progress = 1.0
                return
            if hosted is None:  # the step itself evaluates
                answer = Answer(np.zeros(len(x), x.dtype))
            else:
                answer = hosted.evaluate(x, deadline, keep_partial=True)
            if self._log is not None:
                self._log.note(group.runs[0], x, answer)
            cut = len(answer.value) < len(x) or any(each.was_cut for each in self._simulations)
            self.tell(group, answer, cut)
            if self._extras is not None:
                self._extras.note(group.runs[0], self._reportable(group))
            for simulation in self._simulations[:1]:
                simulation.raise_any_interrupt()
            if cut or group.nfev >= until or group.progress >= 1:
                return

    def ask(self, group: Group) -> np.ndarray:
        """The points that the run waits for."""
        if group.waiting is None:
            self._begin(group, self._steps.of(int(self._unpacked(group.state).phase)))
        return group.waiting.x

    def tell(self, group: Group, answer: Answer, cut: bool = False) -> None:
        """Take a row for each of the points last asked; if it is ``cut``, for the first few."""
        step, ticket, _ = group.waiting
        state, ticket, news = step.executable(
            self._shared, (group.state, ticket, [step.reply(answer)])
        )
        if cut:
            group.cut_short = state
            return
        if not group.nfev:
            group.witness = jax.tree.map(lambda rows: rows[-1], answer)
        self._wait(group, step, state, ticket, news)

    def last_point(self, group: Group) -> np.ndarray:
        """The last of the points that the run waits for, even if it is barred."""
        count = len(self.ask(group))
        return np.asarray(self._ticket(group).x[count - 1])

    def overrule(self, group: Group, points: np.ndarray) -> None:
        """Wait for these points instead of the algorithm's."""
        self.ask(group)
        step, ticket, space = group.waiting.step, self._ticket(group), self.job.space
        x: Any = np.resize(points, ticket.x.shape).astype(space.dtype)
        allowed = np.asarray(self.evaluator.for_host(space.rounded(x, np)))
        packed = step.tickets.pack(ticket._replace(x=x), np)
        group.waiting = _Waiting(step, packed, allowed[: len(points)])

    def with_aux(self, result: Result) -> Result:
        if self._extras is None:
            return result
        return result.replace(aux=self._extras.at(np.asarray(result.x)))

    def _unpacked(self, state: list[Any]) -> State:
        return self.states.unpack([*map(np.asarray, state)])

    def _ticket(self, group: Group) -> Ticket:
        return group.waiting.step.tickets.unpack([*map(np.asarray, group.waiting.ticket)])

    def _begin(self, group: Group, step: Step) -> None:
        self._wait(group, step, *step.executable(self._shared, (group.state, *step.nothing())))

    def _wait(self, group: Group, step: Step, state: Any, ticket: Any, news: Any) -> None:
        news = np.asarray(news)
        x = news[POINTS:].reshape(step.rows, -1)[: int(news[SIZE])]
        group.state, group.waiting = state, _Waiting(step, ticket, x)
        group.note(news)
        if group.progress < 1 and (following := self._steps.of(news[PHASE])) is not step:
            self._begin(group, following)

    def _plan(self, group: Group, method: frugal.Frugal) -> None:
        """After the first population, wait for the points that the run's planner chooses."""
        state = self._unpacked(group.state)
        if state.phase and state.status == Status.RUNNING:
            own, space = state.algorithm, self.job.space
            left = int(self.job.max_evals) - int(state.nfev)
            group.replay = method.replay(group.replay, own, space, left)
            x = group.replay.next_batch(own.table, int(own.filled))[:left]
            self.overrule(group, np.clip(x, space.lower, space.upper))

    def _reportable(self, group: Group) -> np.ndarray:
        """The points that the run's result may name: the best, and a front's members."""
        state = self._unpacked(group.cut_short or group.state)
        members = [self.job.algorithm.members(state.algorithm)] if self.job.objectives else []
        points: Any = np.vstack([state.best.x, *members])
        return np.asarray(self.job.space.rounded(points, np))

"""A search whose answers come from Python, batch by batch."""

import copy
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.backend import relay
from jaxde.engine.job import Job
from jaxde.engine.packing import Packing
from jaxde.evaluate.extras import HostExtras
from jaxde.evaluate.ticket import Answer, Outline
from jaxde.runtime.compilation import Build, compiled, require_room
from jaxde.runtime.lanes import Lane, Runner
from jaxde.runtime.relayed import Relayed, relayed
from jaxde.runtime.turns import PHASE, POINTS, SIZE, Turn, Turns, turns


class HostRunner(Runner):
    """What the two ways of having a host evaluate have in common."""

    def last_point(self, lane: Lane) -> np.ndarray:
        """The last of the points that the runs wait for, even if it is barred."""
        raise NotImplementedError

    def overrule(self, lane: Lane, points: np.ndarray) -> None:
        """Wait for these instead, in each of the lane's runs."""
        raise NotImplementedError

    def _move(self, lane: Lane, quota: float, deadline: float) -> None:
        """By one batch or more."""
        raise NotImplementedError

    def _compiled(self, build: Build, job: Job) -> list[Any]:
        """Get the programs that ``build`` makes. Gives what they share."""
        evaluator, placement = self.evaluator, self.placement
        outline = Outline(
            evaluator.violated_outside, evaluator.outside_residuals, objectives=job.objectives
        )
        layout = placement.layout(job.space.dim, on_host=True)
        layout = layout._replace(stepwise=True, piecewise=True)
        shared = job, evaluator.replace(hosted=None)
        self.compiled, packed = compiled(build, shared, placement, layout, outline)
        self.states = self.compiled.programs.states
        return packed

    def _prepare(self, rows: int) -> None:
        evaluator = self.evaluator
        scratch = self.compiled.programs.scratch if evaluator.functions else 0
        require_room(scratch, evaluator.chunk or rows)
        self._simulations = evaluator.hosted.simulations if evaluator.hosted else []
        fun = evaluator.hosted and evaluator.hosted.fun
        self.extras = HostExtras(fun.simulation) if fun and fun.simulation.host.has_aux else None

    def advance(self, lane: Lane, quota: float, deadline: float = math.inf) -> None:
        until, first = lane.nfev + quota, self._simulations[0]
        first.keeps_partial = len(self._simulations) == 1  # so Ctrl-C loses no finished simulation
        while True:
            self._move(lane, until - lane.nfev if self.extras is None else 0, deadline)
            if self.extras is not None:
                state = self.states.unpack(self.per_run(lane.cut_short or lane.state))
                kept = state.best.x[:, None]
                if self.job.objectives:
                    kept = np.concatenate([kept, state.algorithm.population.x], axis=1)
                self.extras.note(lane.runs, self.job.space.rounded(kept, np))
            if first.interrupted is not None:
                raise first.interrupted
            if lane.nfev >= until or lane.progress >= 1 or lane.cut_short is not None:
                return

    def _evaluated(
        self, lane: Lane, x: np.ndarray, counts: Any, deadline: float
    ) -> tuple[Answer, bool]:
        """The answer to so many points of each run, and whether it was cut short."""
        assert self.evaluator.hosted is not None
        outside, records = self.evaluator.hosted.evaluate(x, deadline), self._simulations[0].records
        if self.log is not None and records is not None:
            self.log.note(np.repeat(lane.runs, counts), x, outside, records)
        return outside, len(outside.value) < len(x) or any(a.cut for a in self._simulations)


def _reply(packing: Packing, outside: Answer, counted: Any = None) -> np.ndarray:
    """An answer, packed: in the first rows, or in the counted ones of each run."""
    (kind,), runs = packing.shapes, () if counted is None else counted.shape[:-1]
    reply = np.zeros(runs + kind.shape, kind.dtype)
    reply[..., 0] = counted.sum(axis=-1) if runs else len(outside.value)
    if runs or outside.violation is not None or reply.dtype != outside.value.dtype:
        # The parts of that answer are views of the array.
        packing.unpack([reply])[1].filled(counted if runs else slice(len(outside.value)), outside)
    else:
        reply[1 : 1 + outside.value.size] = outside.value.ravel()
    return reply


def _row(outside: Answer, index: int) -> Answer:
    return jax.tree.map(lambda a: a[index], outside)


class RelayRunner(HostRunner):
    """For one run at a time on a CPU. The loop stays in its program, and asks from there."""

    def compile(self, job: Job) -> None:
        self._shared = self._compiled(relayed, job)
        self._loop: Relayed = self.compiled.programs
        self._prepare(self._loop.exchanges[0].rows)

    def last_point(self, lane: Lane) -> np.ndarray:
        asked: list[np.ndarray] = []
        self._run(lane, 0, asked.append)  # which declines
        found = self._loop.exchanges[lane.phase].question.unpack(asked)
        return found.x[found.size - 1]

    def overrule(self, lane: Lane, points: np.ndarray) -> None:
        (point,) = points
        job = self.job.replace(space=self.job.space.only(point))
        lane.waiting = self._compiled(relayed, job)

    def _run(self, lane: Lane, quota: float, serve: relay.Server) -> None:
        self.packed(lane)
        self._loop.advance(lane.waiting or self._shared, lane, quota, relay.Line(serve))

    def _move(self, lane: Lane, quota: float, deadline: float) -> None:
        partial: list[np.ndarray] = []

        def serve(question: np.ndarray) -> np.ndarray | None:
            if self._simulations[0].interrupted is not None:
                return None
            exchange = self._loop.exchanges[lane.phase]
            size, form = 1 if lane.waiting else int(question[0]), exchange.question.example.x
            x = question[-form.size :].view(form.dtype).reshape(form.shape)[:size]
            outside, cut = self._evaluated(lane, x, size, deadline)
            if cut:
                partial.append(_reply(exchange.reply, outside))
                return None
            if not lane.nfev and lane.witness is None:
                lane.witness = _row(outside, size - 1)
            return _reply(exchange.reply, outside)

        self._run(lane, quota, serve)
        if partial:
            self._run(aside := copy.copy(lane), 0, lambda _: partial.pop() if partial else None)
            lane.cut_short = aside.state


class _Waiting(NamedTuple):
    """A batch of each run of a lane."""

    turn: Turn
    ticket: list[Any]  # packed
    counted: Any  # an index of the rows that count
    x: np.ndarray  # those rows, with NaN for the barred ones


class TurnRunner(HostRunner):
    """Each batch is a call. The caller may also evaluate, between ``ask`` and ``tell``."""

    def compile(self, job: Job) -> None:
        self._shared, self._dim = self._compiled(turns, job), job.space.dim
        self._turns: Turns = self.compiled.programs
        self._prepare(self._turns.each[0].rows)

    def _move(self, lane: Lane, quota: float, deadline: float) -> None:
        if not len(x := self.ask(lane)):
            lane.progress = 1.0  # only padding is left
            return
        counts = lane.waiting.counted.sum(axis=-1) if self.placement.stacked else len(x)
        self.tell(lane, *self._evaluated(lane, x, counts, deadline))

    def ask(self, lane: Lane) -> np.ndarray:
        """The points that the runs wait for."""
        if lane.waiting is None:
            self._begin(lane, self._turns.of(self.state(lane).phase[0]))
        return lane.waiting.x

    def last_point(self, lane: Lane) -> np.ndarray:
        self.ask(lane)
        turn, ticket, counted, _ = lane.waiting
        return turn.tickets.unpack([*map(np.asarray, ticket)]).x[counted][-1]

    def overrule(self, lane: Lane, points: np.ndarray) -> None:
        self.ask(lane)
        turn, space, runs = lane.waiting.turn, self.job.space, self.placement.shape
        ticket = turn.tickets.unpack([*map(np.asarray, lane.waiting.ticket)])
        x: Any = np.resize(points, ticket.x.shape[-2:]).astype(space.dtype)
        allowed: Any = self.evaluator.for_host(space.rounded(x, np))
        x, allowed = (np.broadcast_to(a, ticket.x.shape) for a in (x, allowed))
        counted = self._counted(lane, np.full(runs, len(points)), turn.rows)
        packed = turn.tickets.pack(ticket._replace(x=x), np)
        lane.waiting = _Waiting(turn, packed, counted, allowed[counted])

    def tell(self, lane: Lane, outside: Answer, cut: bool = False) -> None:
        """Take a row for each of the points last asked; if it is ``cut``, for the first few."""
        turn, ticket, counted, _ = lane.waiting
        size, runs = len(outside.value), self.placement.shape
        if runs:
            counted = counted & (counted.cumsum().reshape(counted.shape) <= size)
            size = counted[0].sum()
        given = _reply(turn.given, outside, counted if runs else None)
        found = turn.step(self._shared, lane.state, ticket, [given])
        if cut:
            lane.cut_short = found[0]
            return
        if not lane.nfev and size:
            lane.witness = _row(outside, size - 1)
        self._wait(lane, turn, *found)

    def _begin(self, lane: Lane, turn: Turn) -> None:
        self._wait(lane, turn, *turn.begin(self._shared, self.packed(lane), self.placement.shape))

    def _wait(self, lane: Lane, turn: Turn, state: list[Any], ticket: list[Any], news: Any) -> None:
        news, shape = np.asarray(news), (turn.rows, self._dim)
        x = news[..., POINTS:][..., -shape[0] * shape[1] :].reshape(self.placement.shape + shape)
        counted = self._counted(lane, news[..., SIZE], turn.rows)
        lane.state, lane.waiting = state, _Waiting(turn, ticket, counted, x[counted])
        lane.note(news)
        if lane.progress < 1 and (following := self._turns.of(news.flat[PHASE])) is not turn:
            self._begin(lane, following)

    def _counted(self, lane: Lane, sizes: np.ndarray, rows: int) -> Any:
        if not sizes.ndim:
            return slice(int(sizes))
        counted = np.arange(rows) < sizes[:, None]
        counted[1:][lane.runs[1:] == lane.runs[:-1]] = False  # padding
        return counted

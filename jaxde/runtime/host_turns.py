"""A host function, asked between two calls of the search's program."""

from typing import Any, NamedTuple

import numpy as np

from jaxde.core.result import Status
from jaxde.engine.job import Job
from jaxde.evaluate.ticket import Answer
from jaxde.planning.frugal import Frugal
from jaxde.runtime.hosted import HostRunner
from jaxde.runtime.lanes import Lane
from jaxde.runtime.messages import packed_reply
from jaxde.runtime.turns import PHASE, POINTS, SIZE, Turn, Turns, turns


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
        self._prepare()

    def _move(self, lane: Lane, quota: float, deadline: float) -> None:
        if isinstance(self.job.algorithm, Frugal):
            self._plan(lane, self.job.algorithm)
        if not len(x := self.ask(lane)):
            lane.progress = 1.0  # only padding is left
            return
        counts = lane.waiting.counted.sum(axis=-1) if self.placement.stacked else len(x)
        self.tell(lane, *self._evaluated(lane, x, counts, deadline))

    def _plan(self, lane: Lane, method: Frugal) -> None:
        """After the first population, wait for the points that the lane's planner chooses."""
        state = self.states.unpack([*map(np.asarray, self.packed(lane))])
        if state.phase and state.status == Status.RUNNING:
            own, space = state.algorithm, self.job.space
            left = int(self.job.max_evals) - int(state.nfev)
            lane.replay = method.replay(lane.replay, own, space, left)
            x = lane.replay.next_batch(own.table, int(own.filled))[:left]
            self.overrule(lane, np.clip(x, space.lower, space.upper))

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
        given = packed_reply(turn.given, outside, counted if runs else None)
        found = turn.step(self._shared, lane.state, ticket, [given])
        if cut:
            lane.cut_short = found[0]
            return
        lane.note_witness(outside, size)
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

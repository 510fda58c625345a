"""A search whose answers come from Python, batch by batch."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.engine.job import Job
from jaxde.evaluate.extras import HostExtras
from jaxde.evaluate.ticket import Answer, Outline
from jaxde.runtime.compilation import compiled, require_room
from jaxde.runtime.lanes import Lane, Runner
from jaxde.runtime.turns import PHASE, POINTS, SIZE, Turn, Turns, turns


class _Waiting(NamedTuple):
    """A batch of each run of a lane."""

    turn: Turn
    ticket: list[Any]  # packed
    counted: Any  # an index of the rows that count
    x: np.ndarray  # those rows, with NaN for the barred ones


class HostRunner(Runner):
    """The caller evaluates between ``ask`` and ``tell``, or ``advance`` has the host do so."""

    def compile(self, job: Job) -> None:
        evaluator, placement = self.evaluator, self.placement
        outline = Outline(
            evaluator.violated_outside, evaluator.outside_residuals, objectives=job.objectives
        )
        layout = placement.layout(job.space.dim, on_host=True)
        layout = layout._replace(stepwise=True, piecewise=True)
        shared = job, evaluator.replace(hosted=None)
        self.compiled, self._shared = compiled(turns, shared, placement, layout, outline)
        self._turns: Turns = self.compiled.programs
        self.states, self._dim = self._turns.states, job.space.dim
        require_room(self._turns.scratch, evaluator.chunk or self._turns.each[0].rows)
        fun = evaluator.hosted and evaluator.hosted.fun
        self.extras = HostExtras(fun.simulation) if fun and fun.simulation.host.has_aux else None

    def advance(self, lane: Lane, quota: float, deadline: float = math.inf) -> None:
        until = lane.nfev + quota
        self._batch(lane, deadline)
        while lane.nfev < until and lane.progress < 1 and lane.cut_short is None:
            self._batch(lane, deadline)

    def _batch(self, lane: Lane, deadline: float) -> None:
        hosted = self.evaluator.hosted
        assert hosted is not None
        if not len(x := self.ask(lane)):
            lane.progress = 1.0  # only padding is left
            return
        first, *others = simulations = hosted.simulations
        first.keeps_partial = not others  # so that Ctrl-C loses no finished simulation
        outside = hosted.evaluate(x, deadline)
        if self.log is not None and first.records is not None:
            counts = lane.waiting.counted.sum(axis=-1) if self.placement.stacked else len(x)
            self.log.note(np.repeat(lane.runs, counts), x, outside, first.records)
        self.tell(lane, outside, any(simulation.cut for simulation in simulations))
        if self.extras is not None:
            state = self.states.unpack(self.per_run(lane.cut_short or lane.state))
            kept = state.best.x[:, None]
            if self.job.objectives:
                kept = np.concatenate([kept, state.algorithm.population.x], axis=1)
            self.extras.note(lane.runs, self.job.space.rounded(kept, np))
        if first.interrupted is not None:
            raise first.interrupted

    def ask(self, lane: Lane) -> np.ndarray:
        """The points that the runs wait for."""
        if lane.waiting is None:
            self._begin(lane, self._turns.of(self.state(lane).phase[0]))
        return lane.waiting.x

    def last_point(self, lane: Lane) -> np.ndarray:
        """The last of them, even if it is barred."""
        self.ask(lane)
        turn, ticket, counted, _ = lane.waiting
        return turn.tickets.unpack([*map(np.asarray, ticket)]).x[counted][-1]

    def overrule(self, lane: Lane, points: np.ndarray) -> None:
        """Wait for these points instead, in each of the lane's runs."""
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
        """Take a row for each of the points last asked, or for the first few."""
        turn, ticket, counted, x = lane.waiting
        count, runs = len(outside.value), self.placement.shape
        if runs:
            counted = counted & (counted.cumsum().reshape(counted.shape) <= count)
        sizes = counted.sum(axis=-1) if runs else count
        given = np.zeros(runs + turn.given.shapes[0].shape, self.job.space.dtype)
        given[..., 0] = sizes
        if runs or outside.violation is not None or given.dtype != outside.value.dtype:
            # The parts of that answer are views of the array.
            turn.given.unpack([given])[1].filled(counted if runs else slice(count), outside)
        else:
            given[1 : 1 + outside.value.size] = outside.value.ravel()
        found = turn.step(self._shared, lane.state, ticket, [given])
        if cut or count < len(x):
            lane.cut_short = found[0]
            return
        if not lane.nfev and (size := np.ravel(sizes)[0]):
            lane.witness = jax.tree.map(lambda a: a[size - 1], outside)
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

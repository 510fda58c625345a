"""The default for a host function with a small budget, as an algorithm like any other.

Its state is the list of all points so far. The next batch is a pure function of that list: what a
planner asks for after it has been taken through them. The planner is kept from one step to the
next, which changes only the time. A runner asks it directly; inside ``jit`` a callback does.
"""

import collections
import math
import threading
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Task
from jaxde.core.space import Space
from jaxde.evaluate.host.callback import call_back
from jaxde.numerics.rows import put, put_leading, rows
from jaxde.operators.magnitude import sample_by_magnitude
from jaxde.planning.cube import Cube
from jaxde.planning.planner import Planner
from jaxde.planning.plans import FIRST_POINTS

_MOST_EACH, _MOST_EVALS, _MOST_VARIABLES = 200, 3000, 40  # the first for each variable
_KEPT = 256  # planners, of searches inside `jit`


class State(NamedTuple):
    population: Population  # the best points
    table: Any  # a ring: x, the value, the violation, the residuals, and 1 where a batch ends
    filled: Array  # the points so far
    seed: Any


class Replay:
    """A planner that has been told the first ``count`` points of a run."""

    def __init__(self, method: "Frugal", space: Space, seed: np.ndarray, budget: int) -> None:
        cube = Cube(space, method.discrete, method.unordered, None)
        self.planner = Planner(cube, budget, np.random.default_rng(seed.tolist()))
        self.method, self.count = method, 0
        self.table: Any = None
        self.batch: np.ndarray | None = None

    def is_behind(self, table: np.ndarray, count: int) -> bool:
        """Whether these points follow on its own. With equal values it has asked for the same."""
        if self.table is None or not 0 <= count - self.count <= len(table):
            return False
        old, dim = np.ones(len(table), bool), self.planner.cube.space.dim
        old[np.arange(self.count, count) % len(table)] = False
        return self.table[old, dim : dim + 2].tobytes() == table[old, dim : dim + 2].tobytes()

    def _asked(self) -> np.ndarray:
        method, planner = self.method, self.planner
        if self.batch is None:
            found: list[np.ndarray] = []
            while len(found) < method.rows and (x := planner.ask(method.full)) is not None:
                found.append(x)
            self.batch = np.array(found or [planner.cube.outward(planner.best.u)])
        return self.batch

    def next_batch(self, table: np.ndarray, count: int) -> np.ndarray:
        """The points to evaluate, once the first ``count`` in the table have been."""
        dim, space = self.planner.cube.space.dim, self.planner.cube.space
        new = table[np.arange(max(self.count, count - len(table)), count) % len(table)]
        for told in np.split(new, 1 + np.flatnonzero(new[:, -1]))[:-1]:
            x = space.rounded(told[:, :dim], np)  # type: ignore[arg-type]
            if self.planner.told and not np.array_equal(self._asked()[: len(x)], x):
                self.planner.abandon()  # it ran with another budget, or on another machine
            self.planner.asked, self.batch = self.planner.told + len(x), None
            for point, row in zip(x, told[:, dim:-1].astype(float), strict=True):
                self.planner.tell(point, row[0], row[1], row[2:][row[2:] != -np.inf])
        self.table, self.count = table, count
        return self._asked()


_replays: collections.OrderedDict[Any, Replay] = collections.OrderedDict()
_lock = threading.Lock()


class Frugal(Algorithm):
    """``Auto``, where evaluations are few."""

    name = "auto"
    uses_gradient = True  # so that `polish` adds nothing
    _warms_up = False

    repair: str = "clip"
    rows: int = 1  # the most in a batch
    full: bool = False  # every batch has so many
    room: int = 1  # in the table
    residuals: int = 0
    discrete: tuple[bool, ...] = ()
    unordered: tuple[bool, ...] = ()

    @classmethod
    def of(cls, task: Task) -> Self:
        """With the sizes for a task that it suits."""
        width, rows = task.width or task.workers * (task.workers > 1), max(8, task.free + 2)
        members = max(FIRST_POINTS, width, task.starts)
        return cls(
            members,
            rows=width or rows,
            full=bool(width),
            room=members + 2 ** math.ceil(math.log2(1.3 * max(task.max_evals or 0, rows))),
            residuals=task.residuals,
            discrete=task.discrete,
            unordered=task.unordered,
        )

    def sample(self, ctx: Context) -> Array:
        assert self.population is not None
        x, middle = (
            sample_by_magnitude(ctx.rng, ctx.space, self.population),
            ctx.space.low + ctx.space.width / 2,
        )
        return put(x, len(x) - 1, middle + (x[-1] - middle) / 5)

    def _entries(self, trials: Population, count: Array, ctx: Context) -> Array:
        n, (value, violation) = len(trials.x), (trials.fitness.value, trials.fitness.violation)
        parts = [trials.x, value, jnp.zeros(n) if violation is None else violation]
        parts.append(jnp.zeros((n, self.residuals)) if ctx.residuals is None else ctx.residuals)
        parts.append(rows(n) == count - 1)
        return jnp.column_stack([part.astype(ctx.space.dtype) for part in parts])

    def init(self, population: Population, ctx: Context) -> State:
        count = jnp.int32(len(population.x))
        first = self._entries(population, count, ctx)
        table = put_leading(jnp.zeros((self.room, first.shape[1]), first.dtype), first)
        return State(
            population, table, count, jnp.append(ctx.rng.bits(2), ctx.nfev.astype(jnp.uint32))
        )

    def replay(self, kept: Replay | None, state: State, space: Space, left: int) -> Replay:
        """A planner for a state in NumPy: the one that was kept, if it is this run's."""
        if kept is not None and kept.is_behind(state.table, int(state.filled)):
            return kept
        return Replay(self, space, state.seed, int(state.filled) + left)

    def _planned(self, state: State, space: Space, left: np.ndarray) -> tuple[Any, Any]:
        count = int(state.filled)
        numbers = [np.asarray(a).tobytes() for a in jax.tree.leaves((state.seed, space))]
        key = jax.tree.structure(self), count + int(left), *numbers
        with _lock:
            kept = _replays.pop(key, None)
        replay = self.replay(kept, state, space, int(left))
        x = replay.next_batch(state.table, count)
        with _lock:
            if len(x) < left:
                _replays[key] = replay
            if len(_replays) > _KEPT:
                _replays.popitem(last=False)
        return np.resize(x, (self.rows, space.dim)), np.asarray(len(x), space.dtype)

    def ask(self, state: State, ctx: Context) -> Batch:
        like = (jax.ShapeDtypeStruct(a, ctx.space.dtype) for a in ((self.rows, ctx.space.dim), ()))
        given = lax.stop_gradient((state._replace(population=None), ctx.space, ctx.remaining))  # type: ignore[arg-type]
        x, size = call_back(self._planned, tuple(like), *given)
        return Batch(x, size=size.astype(jnp.int32))

    def tell(self, state: State, trials: Population, notes: None, ctx: Context) -> State:
        # The seed ends with the evaluations that were spent when the table got its first points.
        spent = (ctx.nfev - state.seed[-1].astype(ctx.nfev.dtype)).astype(jnp.int32)
        place, size = rows(self.rows), spent + len(state.population.x) - state.filled
        places = jnp.where(place < size, (state.filled + place) % self.room, self.room)
        table = state.table.at[places].set(self._entries(trials, size, ctx), mode="drop")
        return State(state.population.merge(trials), table, state.filled + size, state.seed)


class _AskedByRunner(Frugal):
    """Its batches are blanks, in whose place a runner puts the planner's points."""

    def ask(self, state: State, ctx: Context) -> Batch:
        return Batch(jnp.tile(ctx.space.low, (self.rows, 1)))


def suits(task: Task) -> bool:
    """Whether the task's budget is small, and the task plain enough."""
    if task.max_evals is None or task.max_generations is not None or task.noisy:
        return False
    is_small = task.max_evals <= min(_MOST_EACH * max(task.free, 2), _MOST_EVALS)
    return is_small and task.free <= _MOST_VARIABLES and (task.width or 0) <= task.max_evals / 10


def is_planned(algorithm: Algorithm) -> bool:
    """Whether a planner chooses this algorithm's points."""
    return isinstance(algorithm, Frugal)


def for_runner(algorithm: Algorithm) -> Frugal | None:
    """A planned algorithm without its callback, which JAX refuses where it has no CPU; or None."""
    return _AskedByRunner(**vars(algorithm)) if is_planned(algorithm) else None

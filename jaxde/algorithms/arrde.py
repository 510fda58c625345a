"""ARRDE: a gentler jSO, whose budget is a chain of runs that restart and refine."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde.algorithms.shrinking import Shrinking
from jaxde.core.fitness import Fitness, Population
from jaxde.core.protocol import Batch, Context, Phase, Task
from jaxde.core.types import Notes
from jaxde.numerics.control import when
from jaxde.numerics.rows import put, rows, select, take
from jaxde.numerics.sorting import argsort
from jaxde.operators import binomial
from jaxde.operators.adaptation import TERMINAL, Memory, draw_cr, draw_f, lehmer_mean
from jaxde.operators.archive import Archive, current_to_pbest
from jaxde.operators.indices import elite_ranks, nearest
from jaxde.operators.stores import Excluded, Pool, Ring
from jaxde.operators.survival import survive, trimmed

FIRST, RESTART, REFINE = range(3)
_SPREADS = 1e-8, 1e-4, 1e-6  # of the values, relative to their mean, at which each kind of run ends
_LAST = 0.9  # of the budget, at which the last refine begins
_SLOTS, _FRESH, BOLD = 6, (0.3, 0.8), 0.9  # F and CR: at first, and in the last slot
ELITE, WIDTH = 0.11, 0.05  # the share that may be pbest; and how far F and CR scatter
_BANK = 16  # memories


class State(NamedTuple):
    population: Population  # sorted
    archive: Archive
    memory: Memory
    size: Array
    kind: Array  # of this run
    filling: Array  # its first generation is drawn next
    restarts: Array  # in a row
    spread: Array  # at which this run ends
    pool: Pool  # the populations with which runs have ended
    trail: Ring  # the first run's best points
    bank: Ring  # the memories with which runs have ended
    excluded: Excluded  # where restarts do not begin


def _has_converged(state: State) -> Array:
    """By the values; by the violations, while some member has one."""
    fitness, alive = state.population.fitness, rows(len(state.population.x)) < state.size
    values = fitness.value
    if fitness.violation is not None:
        values = jnp.where(jnp.all(fitness.feasible | ~alive), values, fitness.violation)
    counted = alive & jnp.isfinite(values)
    mean = jnp.mean(values, where=counted)
    return jnp.std((values - values[0]) / mean, where=counted) <= state.spread


class ARRDE(Shrinking):
    """Muzakka, Shali, Suhendar, Möller and Finsterbusch, 2025, as in their code.

    Readings: a refine draws on the pool and the trail, and not on the attic of old archives. The
    pool keeps a random sample as large as the first population. Runs stop at the budget, and every
    trial teaches the memory. It brings stray variables back by its own rule, so ``repair`` has no
    effect.

    Source: https://arxiv.org/abs/2511.18429

    Args:
        population: the number of members at first; by default 2 to over 20 for each variable, as
            the budget allows.
        stages: how many ever smaller shapes are compiled as the population shrinks; by default 2,
            or 1 under 20,000 evaluations.

    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm="arrde", max_evals=2000)
    >>> bool(result.fun < 0.1)
    True
    """

    _keeps_old_values = True

    def default_population(self, task: Task) -> int:
        wealth = max(0, math.log10(task.evaluations(10 * task.dim) / task.dim) - 2)
        return max(4, 2 * task.dim, int(min(3000, task.dim * (2 + 5.756 * wealth**1.609))))

    def _size(self, ctx: Context) -> Array:
        assert self.population is not None
        first, dim, t = self.population, ctx.space.dim, ctx.progress
        least, again = (min(first, n) for n in (max(4, dim / 2), max(4, 2 * dim, first / 4)))
        power = 1.17 + 2.075 * math.exp(-0.0567 * dim)
        early = (first - least) * jnp.maximum(1 - t / _LAST, 0) ** power
        late = (again - least) * ((1 - t) / (1 - _LAST)) ** 2
        return nearest(least + jnp.where(t <= _LAST, early, late))

    def sample(self, ctx: Context) -> Array:
        """A Latin hypercube."""
        assert self.population is not None
        shape, space = (self.population, ctx.space.dim), ctx.space
        cells = lax.map(argsort, ctx.rng.uniform(shape).T).T.astype(space.dtype)
        x = space.low + space.width * (cells + ctx.rng.uniform(shape)) / self.population
        return jnp.clip(x, space.low, space.high)

    def init(self, population: Population, ctx: Context) -> State:
        assert self.population is not None
        top, zero, dtype = population.sorted(), jnp.int32(0), ctx.space.dtype
        memory, best = Memory.filled(_SLOTS, _FRESH, dtype), top[0]
        return State(
            top,
            Archive.empty(top.x),
            memory,
            size=jnp.int32(len(top.x)),
            kind=zero + FIRST,
            filling=jnp.array(False),
            restarts=zero + 1,
            spread=_spread(zero + FIRST, ctx),
            pool=Pool.empty(best, self.population),
            trail=Ring.empty(best, self.population).add(best),
            bank=Ring.empty(memory.slots, _BANK),
            excluded=Excluded.nothing(ctx.space),
        )

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, x, n, space = ctx.rng, state.population.x, len(state.population.x), ctx.space
        t = jnp.where(state.kind == FIRST, ctx.progress, 1)  # the limits hold in the first run
        anywhere, own = rng.integers(n, _SLOTS), Fitness(rng.uniform(_SLOTS)).order()
        slot = jnp.where(state.size > _SLOTS, anywhere, take(own, rows(n) % _SLOTS))
        centre, mean = take(state.memory.slots, slot).T
        F = jnp.minimum(draw_f(rng, n, centre, WIDTH), jnp.where(t < 0.54, 0.7, 1))
        least = jnp.where(t < 0.225, 0.7, jnp.where(t < 0.45, 0.6, 0))
        CR = jnp.maximum(draw_cr(rng, n, mean, WIDTH), least)
        pbest = elite_ranks(rng, n, ELITE * state.size)
        mutants = current_to_pbest(rng, x, state.archive, pbest, F, size=state.size)
        trials, shares = binomial(rng, x, mutants, CR), rng.uniform(x.shape)
        edge = jnp.clip(trials, space.lower, space.upper)
        room = space.upper - space.lower
        trials = edge + shares * jnp.clip(edge - trials, -room, room)
        trials = when(state.filling, lambda _: state.excluded.sample(shares, space), trials)
        return Batch(trials, x, (F, CR))

    def tell(self, state: State, trials: Population, notes: Notes, ctx: Context) -> State:
        """One generation. A population that is being filled has the worst fitness, and so loses."""
        (F, CR), size = notes, jnp.minimum(self._size(ctx), state.size)
        population, archive, weights = survive(ctx.rng, state, trials, size, rate=1.0)
        archive = archive._replace(size=jnp.where(state.filling, 0, archive.size))
        means = jnp.stack([lehmer_mean(F, weights), lehmer_mean(CR, weights, TERMINAL)])
        slot = (state.memory.current() + means) / 2
        slot = jnp.where(state.memory.position == _SLOTS - 1, BOLD, slot)
        best = population[0]
        leads = (state.kind == FIRST) & (best.fitness < state.population.fitness[0])
        return state._replace(
            population=population,
            archive=archive,
            memory=state.memory.record(slot, jnp.where(state.filling, 0, weights)),
            size=size,
            filling=jnp.array(False),
            trail=when(leads, lambda trail: trail.add(best), state.trail),
        )

    def _on_slice(self, phase: Phase, height: int) -> Phase:
        """The next run may have more members than the slice has rows."""
        sliced = super()._on_slice(phase, height)

        def tell(state: State, trials: Population, notes: Notes, ctx: Context) -> State:
            told = sliced.tell(state, trials, notes, ctx)
            converged, size = _has_converged(told), self._size(ctx)
            ends = converged | (size > told.size)
            return when(ends, lambda ended: _next_run(ended, converged, size, ctx), told)

        return sliced._replace(tell=tell)

    def parameters(self, state: State, ctx: Context) -> dict[str, Array]:
        return {**state.memory.means("F", "CR"), "population": state.size}


def _spread(kind: Array, ctx: Context) -> Array:
    spreads = jnp.maximum(jnp.array(_SPREADS, ctx.space.dtype), 4 * jnp.finfo(ctx.space.dtype).eps)
    return jnp.where((kind == REFINE) & (ctx.progress > _LAST), 0, take(spreads, kind))


def _next_run(state: State, converged: Array, size: Array, ctx: Context) -> State:
    """End a run, and begin a restart or a refine with so many members."""
    rng, members, forced = ctx.rng, state.population, size > state.size
    alive = rows(len(members.x)) < state.size
    pool = state.pool.add(rng, members, alive & (converged | (state.kind == FIRST)))
    bank = select(state.kind == RESTART, state.bank, state.bank.add(state.memory.slots))
    is_record = members.fitness[0] < state.pool.best.fitness
    again = ~is_record & (state.restarts < nearest(1 + 4 * ctx.progress))
    restarts = ~forced & ((state.kind != RESTART) | again)

    known = pool.drawn(rng, state.trail)
    known = select(forced & (ctx.progress > _LAST), put(known, 0, pool.best), known)
    stored = bank.items.reshape(-1, 2)
    picks = rng.integers((_SLOTS, 2), _SLOTS * bank.size)
    learned = Memory(jnp.take_along_axis(stored, picks, axis=0), jnp.int32(0))
    kind = jnp.int32(jnp.where(restarts, RESTART, REFINE))
    return state._replace(
        population=select(restarts, trimmed(members, 0 * size), trimmed(known, size).sorted()),
        archive=state.archive._replace(size=jnp.int32(0)),
        memory=select(restarts, Memory.filled(_SLOTS, _FRESH, ctx.space.dtype), learned),
        size=size,
        kind=kind,
        filling=restarts,
        restarts=jnp.where(restarts, state.restarts + 1, 0),
        spread=_spread(kind, ctx),
        pool=pool,
        bank=bank,
        excluded=state.excluded.add(members.x, alive, ctx.space),
    )

"""The default above 200 variables, where a strategy with a linear cost leads."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.auto.axes import AxesSearch
from jaxde.algorithms.auto.classic import ClassicSearch
from jaxde.algorithms.auto.descents import DescentSearch
from jaxde.algorithms.auto.evolution import EvolutionSearch
from jaxde.algorithms.auto.portfolio import Portfolio
from jaxde.algorithms.auto.schedule import ACCOUNTS, AXES, CLASSIC, DE, DESCENT, RIVALS, SMALL
from jaxde.algorithms.auto.search import Search, State, Turn
from jaxde.algorithms.strategies.base import BETWEEN_MEANS, beginning
from jaxde.algorithms.strategies.natural import Natural
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context
from jaxde.core.space import Space
from jaxde.numerics.control import when
from jaxde.numerics.rows import put

# A search's weight beside the strategy's, at the default shares: while it trails, and while its
# record is the best.
_WEIGHTS = {DESCENT: (0.15, 0.15), DE: (0.005, 1), AXES: (0.002, 8), CLASSIC: (0.005, 1)}
_WARMING = 0.04  # of the budget, in which nothing leads
_HEAD_START = 0.25  # of the budget, in which the axes cannot lead: on a bowl they begin faster
_CLEAR = 0.2  # of all that the strategy has gained
_SEPARABLE = 0.04  # that of the axes while they trail, if the variables do not seem to interact
# From this share of the budget on, σ must fall: by a factor of 100, or as fast as on a bowl.
_COOLING, _COOLED, _ON_A_BOWL = 0.6, 100, 0.12
_COLD = 0.003  # of the first σ. One that has fallen so far by itself is left alone


class Run(NamedTuple):
    """The strategy, and when its mean was last evaluated."""

    natural: Natural
    waited: Array

    @property
    def going(self) -> Array:
        return self.natural.going

    def centre(self, space: Space) -> Array:
        return self.natural.centre(space)


class NaturalSearch(Search):
    field, accounts = "strategy", (SMALL,)
    plan: "WidePortfolio"

    def start(self, population: Population, ctx: Context) -> Run:
        x, scale = beginning(population, self.plan.anchored, ctx.space)
        # A point far ahead of the rest comes from an earlier run.
        order = population.fitness.order()
        best, second, middle = (population[order[i]] for i in (0, 1, len(order) // 2))
        known = second.fitness.gain(best.fitness) > 3 * middle.fitness.gain(second.fitness)
        return Run(Natural.start(jnp.where(known, best.x, x), scale, ctx), jnp.int32(0))

    def propose(self, state: State, ctx: Context) -> Batch:
        batch = state.strategy.natural.ask(self.plan.width, ctx, self.plan.bounded)
        centre = state.strategy.centre(ctx.space)
        first = jnp.where(state.strategy.waited >= BETWEEN_MEANS, centre, batch.x[0])
        return batch._replace(x=put(batch.x, 0, first))

    def blank_notes(self, ctx: Context) -> object:
        z = jnp.zeros((-(-self.plan.width // 2), ctx.space.dim), ctx.space.dtype)
        return z, z[:, 0]

    def absorb(self, state: State, turn: Turn, ctx: Context) -> State:
        def anew(_: Natural) -> Natural:
            reach = ctx.space.width * jnp.exp(-4 * ctx.rng.uniform()) / math.sqrt(12)
            return Natural.start(ctx.best.x, reach, ctx)

        def tell(run: Run) -> Run:
            # The mean took the place of one sample. That counts as equal to its mirror image.
            due, fitness = run.waited >= BETWEEN_MEANS, turn.fitness
            fitness = put(fitness, 0, fitness[jnp.where(due, -(-self.plan.width // 2), 0)])
            natural = run.natural.tell(fitness, turn.notes[self.field], ctx)
            natural = natural._replace(sigma=self._cooled(run.natural, natural, turn.cost, ctx))
            ending = ctx.progress + 3 * turn.cost >= 1
            waited = jnp.where(ending, BETWEEN_MEANS, jnp.where(due, 0, run.waited + 1))
            return Run(when(~natural.going, anew, natural), waited)

        return state._replace(strategy=when(state.search == SMALL, tell, state.strategy))

    def _cooled(self, old: Natural, new: Natural, cost: Array, ctx: Context) -> Array:
        """σ. On a rugged function it would hover above the basins until the budget is gone."""
        fastest = _ON_A_BOWL * self.plan.width / ctx.space.dim
        rate = jnp.minimum(math.log(_COOLED) * cost / (1 - _COOLING), fastest)
        due = (ctx.progress > _COOLING) & (jnp.mean(new.path**2) < 1)  # unless the mean travels
        due &= new.sigma > _COLD
        return jnp.where(due, jnp.minimum(new.sigma, old.sigma * jnp.exp(-rate)), new.sigma)


class WidePortfolio(Portfolio):
    """``Auto`` for many variables, with its sizes filled in."""

    name = "auto"
    _kinds = DescentSearch, NaturalSearch, EvolutionSearch, AxesSearch, ClassicSearch

    anchored: bool = False  # the strategy starts at x0
    bounded: bool = True
    full: bool = False  # the user has asked for this width

    @property
    def solo(self) -> bool:
        return not (self.full and self.extra_rows)

    def descent_share(self, state: State) -> Array:
        """Next to none once the gradient has been tried, and was zero or not finite."""
        useless = (state.runs[DESCENT] >= 2) & jnp.all(state.descents.gradient == 0)
        return self.shares.descent * jnp.where(useless, 0.01, 1)

    def _weights(self, state: State, ctx: Context) -> Array:
        shares, records, ours = self.shares, state.records, state.records[SMALL]
        leading = records.only(RIVALS | (ACCOUNTS == SMALL)).argbest() == ACCOUNTS
        if state.axes is not None:
            # They work on the best point, and so always hold the record. They need a clear lead.
            clear = ours.gain(records[AXES]) > _CLEAR * records[CLASSIC].gain(ours)
            clear &= ctx.progress > _HEAD_START
            leading |= clear & state.axes.promising & (ACCOUNTS == AXES)
        # Under noise a record is only luck. At first all samples are worse than their mean.
        leading &= (ctx.progress > _WARMING) & (not self.noisy)
        table = [
            _WEIGHTS.get(a, (1, 1)) if a in self.searches else (0, 0) for a in ACCOUNTS.tolist()
        ]
        de = shares.de / 0.1
        relative = jnp.stack(
            [
                shares.descent / 0.15,
                (shares.small + shares.large) / 0.65,
                de * (1 - shares.classic),
                0 * de,
                1 + 0 * de,
                de * shares.classic,
            ]
        )
        trailing, ahead = np.array(table, relative.dtype).T
        factors = jnp.where(leading, ahead, trailing)
        if state.axes is not None:  # a bowl is separable too, and the strategy solves it sooner
            helping = state.axes.fruitless < ctx.space.dim / 4
            worth = state.axes.promising & helping & (ACCOUNTS == AXES)
            factors = jnp.where(worth, jnp.maximum(factors, _SEPARABLE), factors)
        return relative * factors

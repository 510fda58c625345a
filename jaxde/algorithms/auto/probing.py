"""The default where it probes the objective, and may then commit the budget to its DE."""

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.auto.evolution import EvolutionSearch, GentleSearch
from jaxde.algorithms.auto.portfolio import Portfolio
from jaxde.algorithms.auto.probe import Findings, with_squares
from jaxde.algorithms.auto.schedule import ACCOUNTS, AXES, DE, ENDING
from jaxde.algorithms.auto.search import Search, State
from jaxde.core.fitness import Population
from jaxde.core.protocol import Context

# A DE pays late, so its share cannot wait until it leads. This is what `de_share` is multiplied by:
# about 45% of the budget. It falls quickly below the maturity of 2,000 evaluations a variable.
_STEADY, _RIPE = 8, 0.4


class ProbingPortfolio(Portfolio):
    """``Auto`` for 6 to 200 variables without constraints or noise, with its sizes filled in."""

    name = "auto"

    squares: int = 1  # in the first population
    gentle: bool = False  # the budget is too short for L-SRTDE's own rule

    @property
    def _searches(self) -> list[Search]:
        de = GentleSearch(self) if self.gentle else EvolutionSearch(self)
        return [de if search.field == de.field else search for search in super()._searches]

    def sample(self, ctx: Context) -> Array:
        return with_squares(super().sample(ctx), self.squares, ctx)

    def init(self, population: Population, ctx: Context) -> State:
        findings = Findings.of(population, self.squares)
        return super().init(population, ctx)._replace(findings=findings)

    def _weights(self, state: State, ctx: Context) -> Array:
        weights, shares = super()._weights(state, ctx), self.shares
        ripeness = jnp.minimum(shares.maturity / _RIPE, 1) ** 3
        de = _STEADY * shares.de * (1 - shares.classic) * ripeness
        de = de if self.gentle and ctx.tol is None else jnp.maximum(de, weights[DE])
        weights = jnp.where(ACCOUNTS == DE, de, weights)
        # The axes keep their claim: if no variables interact at all, nothing is faster.
        sole = jnp.where(ACCOUNTS == AXES, weights, ACCOUNTS == DE)
        return jnp.where(state.committed & (de > 0) & (ctx.progress < ENDING), sole, weights)

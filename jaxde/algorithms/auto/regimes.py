"""The evolution strategy as a search: small and large runs in turn, and where each starts."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.auto.schedule import ACCOUNTS, DESCENT, LARGE, SMALL, Claims
from jaxde.algorithms.auto.search import Search, State, Turn
from jaxde.algorithms.strategies.matrix import Strategy
from jaxde.core.fitness import Population
from jaxde.core.protocol import Batch, Context
from jaxde.numerics.control import when
from jaxde.numerics.rows import select
from jaxde.numerics.sums import cholesky
from jaxde.operators.magnitude import natural_scale, sample_by_magnitude

# Steps are in units of each variable's scale, which is usually the box.
_LARGE_STEP, _LARGE_TRUST = 0.07, 0.75  # and how far towards the best point a large run begins
_FIRST_STEP, _SMALL_STEP = 0.17, 0.08  # later small runs spread over two decades below the second
_FROM_BEST = 0.4  # the share of later small runs that begin at the best point
_WARM_STEP = 1e-3  # after a descent, which has come close already
# A run gives up once its values span less than this share of its lag behind the best point.
_HASTE, _PATIENT_HASTE = 0.02, 1e-6  # every fourth small run may follow a long valley


def _started(
    large: Array, batches: float, begun: Array, inverse: Array | None, ctx: Context
) -> Strategy:
    """A large run, or the small one after ``begun`` others.

    Differences are too coarse to finish an ill-conditioned descent. If there is one, the first
    small run takes its ``inverse`` Hessian as a shape.
    """
    rng, best, space = ctx.rng, ctx.best, ctx.space
    first, dtype = begun <= 1, space.dtype
    trust = jnp.where(large, _LARGE_TRUST, (first | rng.bernoulli((), _FROM_BEST)).astype(dtype))
    x = trust * best.x + (1 - trust) * sample_by_magnitude(rng, space, 1)[0]
    step = jnp.where(first, _FIRST_STEP, _SMALL_STEP * jnp.exp(-4 * rng.uniform()))
    step, size = jnp.where(large, _LARGE_STEP, step), jnp.where(large, batches, 1)
    fresh = Strategy.start(x, step * natural_scale(x, space), size, best.fitness, space)
    if inverse is None:
        return fresh
    root = cholesky(inverse)
    root /= jnp.sqrt(jnp.sum(root**2) / space.dim)
    warm = fresh._replace(shape=root, sigma=fresh.sigma * (_WARM_STEP / _FIRST_STEP))
    return select(~large & (begun == 0) & jnp.isfinite(root).all(), warm, fresh)


class StrategySearch(Search):
    field, accounts = "strategy", (SMALL, LARGE)

    def start(self, population: Population, ctx: Context) -> Strategy:
        return Strategy.blank(population[0])

    def propose(self, state: State, ctx: Context) -> Batch:
        return state.strategy.ask(self.plan.width, ctx)

    def blank_notes(self, ctx: Context) -> object:
        shape = self.plan.width, ctx.space.dim  # two alike would be made, and then copied
        return jnp.zeros(shape, ctx.space.dtype), jnp.ones(shape, ctx.space.dtype)

    def absorb(self, state: State, turn: Turn, ctx: Context) -> State:
        patient = (state.regime == SMALL) & (state.runs[SMALL].astype(jnp.int32) & 3 == 1)
        haste = 0 if self.plan.noisy else jnp.where(patient, _PATIENT_HASTE, _HASTE)

        def tell(strategy: Strategy) -> Strategy:
            return strategy.tell(turn.fitness, turn.notes[self.field], haste, ctx)

        strategy = when(state.search == state.regime, tell, state.strategy)
        return state._replace(strategy=strategy if self.plan.noisy else strategy.narrowed())

    def leads(self, state: State, ctx: Context) -> Array:
        holds = (state.regime == SMALL) & (state.strategy.record <= ctx.best.fitness)
        return holds & (ACCOUNTS == SMALL)

    def prepared(self, state: State, claims: Claims, ctx: Context) -> tuple[State, Claims]:
        """The two regimes pool their shares, since one run must end before the other begins."""
        state, own = self._restarted(state, claims.weights, ctx), np.isin(ACCOUNTS, self.accounts)
        spent, weights = (jnp.where(own, a[SMALL] + a[LARGE], a) for a in claims[:2])
        idle = own & ((state.regime != ACCOUNTS) | ~state.strategy.going)
        return state, Claims(spent, weights, claims.waiting | idle)

    def _restarted(self, state: State, weights: Array, ctx: Context) -> State:
        """With a new run if the last has ended, in the regime that is further behind."""
        plan, spent = self.plan, state.spent
        warm = DESCENT in plan.searches and plan.local.differences and not plan.local.residuals
        large = spent[LARGE] * weights[SMALL] < spent[SMALL] * weights[LARGE]
        large |= weights[SMALL] == 0
        due = ~state.strategy.going & ~state.opening & (weights[SMALL] + weights[LARGE] > 0)

        def restart(_: Strategy) -> Strategy:
            inverse = state.descents.memory[0] if warm else None
            return _started(large, plan.batches, state.runs[SMALL], inverse, ctx)

        regime = jnp.where(due, jnp.where(large, LARGE, SMALL), state.regime)
        runs = state.runs + (due & (regime == ACCOUNTS)).astype(state.runs.dtype)
        return state._replace(strategy=when(due, restart, state.strategy), regime=regime, runs=runs)

"""An approximation of HSDE: the better members follow the best, and the others explore."""

import jax.numpy as jnp

from jaxde.algorithms.jde import JDE, State
from jaxde.core.protocol import Batch, Context, number
from jaxde.operators import binomial, distinct
from jaxde.operators.adaptation import self_adapt
from jaxde.operators.indices import nearest
from jaxde.operators.mutation import mixed_mutants


class HSDEApprox(JDE):
    """An approximation of Yi, Gao, Li and Zhou's HSDE, Applied Intelligence 42(4), 2015.

    **This is not the authors' algorithm**, whose text and code we could not get. From their
    abstract and the NMSIDE paper come the two parts: good members use current-to-best/1, and the
    others rand/1. The split by rank, jDE's rule for F and CR, and the repair are our choices.

    Source: https://doi.org/10.1007/s10489-014-0620-3

    Args:
        population: the number of members; by default 100.
        tau1: the chance that a trial draws a new F, from 0 to 1.
        tau2: the chance that it draws a new CR, from 0 to 1.
        F_min: the lowest F, the factor on a difference, from 0 to 2.
        F_max: the highest F, from 0 to 2.
        share: of the members that count as good, from 0 to 1.

    >>> method = jaxde.algorithms.get("hsde-approx", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    name = "hsde-approx"

    repair: str = "redraw"
    share: float = number(0.5, 0, 1)

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, members, n = ctx.rng, state.population, len(state.F)
        F, CR = self_adapt(rng, state.F, state.CR, self.tau1, self.tau2, self.F_min, self.F_max)
        good = (members.fitness.ranks() < nearest(self.share * n)).astype(jnp.int32)
        names = "rand/1", "current-to-best/1"
        mutants = mixed_mutants(names, good, members, distinct(rng, n, 3), F, F)
        return Batch(binomial(rng, members.x, mutants, CR), members.x, (F, CR))

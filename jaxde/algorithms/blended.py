"""The DE within ``auto``."""

import jax.numpy as jnp

from jaxde.algorithms.l_shade import LSHADE, State
from jaxde.core.protocol import Batch, Context, number
from jaxde.operators import distinct, exponential
from jaxde.operators.mutation import mutant


class Blended(LSHADE):
    """L-SHADE, in which a share of the members make DE/rand/1/exp trials instead.

    These keep the population diverse, and move neighbouring variables together. With constraints
    they take long steps in nearly all variables, which can follow a slanted boundary.
    """

    classic: float = number(0.5, 0, 1)

    def ask(self, state: State, ctx: Context) -> Batch:
        rng, x, batch = ctx.rng, state.population.x, super().ask(state, ctx)
        F, CR = batch.notes[0], 0.65  # about three variables in a row
        if state.population.fitness.violation is not None:
            F, CR = rng.uniform(len(x), 0.5, 0.9), 0.99
        donors = distinct(rng, len(x), 3, state.size)
        mutants = mutant("rand/1", state.population, donors, F)
        chosen = rng.bernoulli((len(x), 1), self.classic)
        return batch._replace(x=jnp.where(chosen, exponential(rng, x, mutants, CR), batch.x))

"""ADE: F and CR on a sinusoidal schedule."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, Task, choice, number
from jaxde.operators import binomial, mutate


class ADE(Algorithm):
    """Huang and Chen, Journal of Control Science and Engineering 2013, 462706.

    Rand/1/bin with F = s(alpha) and CR = s(beta).

    Readings: as printed, s(a) climbs from 2a - 1 to a, drops back halfway and climbs again. The
    prose describes one S-shaped rise, which is ``schedule="smooth"``. The printed selection
    maximises; we minimise. Repair is by redraw.

    Source: https://doi.org/10.1155/2013/462706

    Args:
        population: the number of members; by default 50.
        alpha: the value that F climbs to, from 0.5 to 1.
        beta: the value that CR climbs to, from 0.5 to 1.
        schedule: "printed" or "smooth".

    >>> method = jaxde.algorithms.get("ade", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    repair: str = "redraw"
    alpha: float = number(0.8, 0.5, 1)
    beta: float = number(0.75, 0.5, 1)
    schedule: str = choice("printed", ["printed", "smooth"])

    def default_population(self, task: Task) -> int:
        return 50

    def parameters(self, state: Population, ctx: Context) -> dict[str, Array]:
        t = ctx.progress
        wave = jnp.sin(jnp.pi * t - jnp.pi / 2)
        if self.schedule == "printed":
            wave = jnp.where(t <= 0.5, wave, -jnp.cos(jnp.pi / 2 - jnp.pi * t))
        return {"F": self.alpha + (1 - self.alpha) * wave, "CR": self.beta + (1 - self.beta) * wave}

    def ask(self, state: Population, ctx: Context) -> Batch:
        now = self.parameters(state, ctx)
        mutants = mutate("rand/1", ctx.rng, state, now["F"])
        return Batch(binomial(ctx.rng, state.x, mutants, now["CR"]), state.x)

    def tell(self, state: Population, trials: Population, notes: None, ctx: Context) -> Population:
        return state.accept(trials, trials.fitness < state.fitness)

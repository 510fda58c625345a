"""CR-FM-NES: an evolution strategy for thousands of variables."""

from jax import Array

from jaxde.algorithms.strategies.base import EvolutionStrategy
from jaxde.algorithms.strategies.natural import Natural
from jaxde.core.fitness import Fitness
from jaxde.core.protocol import Context


class CRFMNES(EvolutionStrategy):
    """Nomura and Ono, CEC 2022, as in their code.

    It learns a scale for each variable and one long axis, in time and memory linear in the
    variables.

    Readings: one step changes no scale by over 10%, nor the axis by over half its length, since
    the published steps can end in NaN. Equal samples share their weights, and σ grows while all are
    equal. Failed samples only rank last. A smooth fold leads samples into the box.

    Source: https://arxiv.org/abs/2201.11422

    Args:
        population: the samples in a generation, in mirrored pairs; by default 4 + 3 ln D, made
            even. For a network take 64 to 1,024.

    >>> result = jaxde.minimize(lambda x: x @ x, x0=jnp.ones(10), algorithm="cr-fm-nes")
    >>> bool(result.fun < 1e-3)
    True
    """

    name = "cr-fm-nes"

    def start(self, x: Array, scale: Array, like: Fitness, ctx: Context) -> Natural:
        return Natural.start(x, scale, ctx)

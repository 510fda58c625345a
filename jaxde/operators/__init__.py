"""The parts from which algorithms are built. The names below serve users' algorithms too."""

from jaxde.numerics.random import Stream
from jaxde.numerics.rows import take
from jaxde.operators.crossover import binomial, exponential
from jaxde.operators.indices import distinct
from jaxde.operators.mutation import mutate

__all__ = ["Stream", "binomial", "distinct", "exponential", "mutate", "take"]

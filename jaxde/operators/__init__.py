"""The parts from which algorithms are built. The names below serve users' algorithms too."""

from jaxde.numerics.random import Stream
from jaxde.numerics.rows import take
from jaxde.numerics.sums import weighted_mean
from jaxde.operators.adaptation import Memory, draw_cr, draw_f, lehmer_mean, success_weights
from jaxde.operators.archive import Archive, current_to_pbest
from jaxde.operators.crossover import binomial, exponential
from jaxde.operators.indices import distinct, pbest
from jaxde.operators.mutation import mutate

__all__ = [
    "Archive",
    "Memory",
    "Stream",
    "binomial",
    "current_to_pbest",
    "distinct",
    "draw_cr",
    "draw_f",
    "exponential",
    "lehmer_mean",
    "mutate",
    "pbest",
    "success_weights",
    "take",
    "weighted_mean",
]

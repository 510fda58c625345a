"""The default algorithm."""

from jaxde.algorithms.jde import JDE


class Auto(JDE):
    """jDE."""

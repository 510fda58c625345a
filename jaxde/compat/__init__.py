"""Other libraries' signatures, on our engine."""

from jaxde.compat.scipy_de import differential_evolution

__all__ = ["differential_evolution"]

"""The algorithms, by name and by class."""

import dataclasses
from typing import Any

from jaxde.algorithms.addsde import ADDSDE
from jaxde.algorithms.ade import ADE
from jaxde.algorithms.auto import Auto
from jaxde.algorithms.b6e6rl import B6e6rl
from jaxde.algorithms.capso import CAPSOApprox
from jaxde.algorithms.cnepsin import LSHADEcnEpSin
from jaxde.algorithms.comp3jde import Comp3jDE
from jaxde.algorithms.de import DE
from jaxde.algorithms.deahcspx import DEahcSPX
from jaxde.algorithms.dn_dade import DADE, DncDADE, DnDADE, DnDE
from jaxde.algorithms.epsde import EPSDE
from jaxde.algorithms.jade import JADE
from jaxde.algorithms.jde import JDE
from jaxde.algorithms.jso import JSO
from jaxde.algorithms.l_shade import LSHADE
from jaxde.algorithms.l_srtde import LSRTDE
from jaxde.algorithms.nmside import NMSIDE
from jaxde.algorithms.rdex import RDEx
from jaxde.algorithms.sade import SaDE
from jaxde.algorithms.shade import SHADE
from jaxde.core import checks
from jaxde.core.protocol import Algorithm

__all__ = [
    "get",
    "names",
    "Auto",
    "DE",
    "JDE",
    "JADE",
    "SaDE",
    "EPSDE",
    "DEahcSPX",
    "B6e6rl",
    "Comp3jDE",
    "DnDADE",
    "DnDE",
    "DADE",
    "DncDADE",
    "ADE",
    "ADDSDE",
    "NMSIDE",
    "CAPSOApprox",
    "SHADE",
    "LSHADE",
    "JSO",
    "LSHADEcnEpSin",
    "LSRTDE",
    "RDEx",
]

_REGISTRY: dict[str, type[Algorithm]] = {
    globals()[name].name: globals()[name] for name in __all__[2:]
}


def names() -> list[str]:
    """The names that ``get`` and ``minimize`` take."""
    return list(_REGISTRY)


def get(name: str, **params: Any) -> Algorithm:
    """An algorithm by name, in any letter case, with some parameters changed."""
    cls = _REGISTRY[checks.known("algorithm", name, _REGISTRY)]
    fields = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    return cls(**{checks.known(f"{cls.name} parameter", k, fields): v for k, v in params.items()})

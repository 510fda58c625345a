"""The algorithms, by name and by class."""

import dataclasses
import importlib
from typing import Any

from jaxde.core import checks
from jaxde.core.protocol import Algorithm

# By name, the module and the class. They are imported on use, which shortens the first call.
_REGISTRY = {
    "auto": "auto.Auto",
    "de": "de.DE",
    "jde": "jde.JDE",
    "jade": "jade.JADE",
    "sade": "sade.SaDE",
    "epsde": "epsde.EPSDE",
    "deahcspx": "deahcspx.DEahcSPX",
    "b6e6rl": "b6e6rl.B6e6rl",
    "comp3jde": "comp3jde.Comp3jDE",
    "dn-dade": "dn_dade.DnDADE",
    "dn-de": "dn_dade.DnDE",
    "dade": "dn_dade.DADE",
    "dnc-dade": "dn_dade.DncDADE",
    "ade": "ade.ADE",
    "addsde": "addsde.ADDSDE",
    "nmside": "nmside.NMSIDE",
    "capso-approx": "capso.CAPSOApprox",
    "hsde-approx": "hsde.HSDEApprox",
    "shade": "shade.SHADE",
    "l-shade": "l_shade.LSHADE",
    "jso": "jso.JSO",
    "lshade-cnepsin": "cnepsin.LSHADEcnEpSin",
    "l-srtde": "l_srtde.LSRTDE",
    "rdex": "rdex.RDEx",
    "arrde": "arrde.ARRDE",
    "cma-es": "cma_es.CMAES",
    "cr-fm-nes": "cr_fm_nes.CRFMNES",
    "pgpe": "pgpe.PGPE",
}
_EVERY = _REGISTRY | {"gde3": "gde3.GDE3"}  # which is for several objectives, and so not listed
_MODULES = {cls: module for module, cls in (place.split(".") for place in _EVERY.values())}

__all__ = ["get", "names", *_MODULES]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def names() -> list[str]:
    """The names that ``get`` and ``minimize`` take.

    >>> jaxde.algorithms.names()[:3]
    ['auto', 'de', 'jde']
    """
    return list(_REGISTRY)


def get(name: str, **params: Any) -> Algorithm:
    """An algorithm by name, in any letter case, with some parameters changed.

    Args:
        name: one of ``names()``, or "gde3" for several objectives.
        **params: the parameters of its class, such as ``population`` or ``F``.

    >>> jaxde.algorithms.get("DE", F=0.7).F
    0.7
    """
    cls = __getattr__(_EVERY[checks.known("algorithm", name, _EVERY)].split(".")[1])
    fields = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    return cls(**{checks.known(f"{cls.name} parameter", k, fields): v for k, v in params.items()})

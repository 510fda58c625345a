"""Checkpoints of earlier formats, brought to the current one."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.core.bounds import Domain
from jaxde.core.files import digest
from jaxde.core.protocol import describe
from jaxde.engine.job import named
from jaxde.runtime import witness
from jaxde.runtime.lanes import Runner


class Stored(NamedTuple):
    """A checkpoint as this release would have written it."""

    settings: dict[str, Any]
    arrays: dict[str, Any]
    lineage: dict[str, Any] | None  # how the first population was drawn, if not as it is now
    witness: Callable[[], Runner]  # one that draws it that way

    @property
    def exact(self) -> bool:
        """Whether this release began the run."""
        return self.lineage is None


def _is_the_same_method(stored: str, method: Any) -> bool:
    """Format 1 had another ``auto``, and another polish, which a host function did not get."""
    if method.name == "auto" and stored.startswith("auto("):
        names = "descent_share", "small_share", "de_share", "large_share", "classic"
        shares = jax.tree.leaves(method.shares)
        return all(
            re.search(f"{n}={re.escape(str(a))}[,)]", stored)
            for n, a in zip(names, shares, strict=False)
        )
    if method.name == "polished":
        inner = describe(method.inner)
        return stored.startswith(f"polished(inner={inner}") or (
            method.local.differences and stored == inner
        )
    return stored == describe(method)


def _in_todays_form(arrays: dict[str, Any], runner: Runner) -> dict[str, Any]:
    """The counts, the best point and the history stay. What is new in a state starts at zero."""
    name, runs = runner.job.algorithm.name, len(arrays["nfev"])
    kept = {k: a for k, a in arrays.items() if not k.startswith("algorithm.")}
    own = {
        k: a for k, a in arrays.items() if k not in kept and not k.startswith("algorithm.descent.")
    }
    if name == "auto":  # its searches start again, from a new first population and the best point
        own, kept["phase"] = {}, np.zeros_like(arrays["phase"])
    elif name == "polished" and "algorithm.descent.done" in arrays:
        own["algorithm.done"] = arrays["algorithm.descent.done"]
    elif name == "polished":
        own = {k.replace("algorithm", "algorithm.search", 1): a for k, a in own.items()}
    for key, form in named(runner.form).items():
        if key in own or key in kept or not (name in ("auto", "polished") or ".fronts." in key):
            continue
        own[key] = np.zeros((runs, *form.shape), form.dtype)
        if key.endswith(".x"):
            own[key] += arrays["best.x"][:, None]
        elif key.endswith("fronts.order") and name != "auto":
            value = own[key.replace("order", "newest.fitness.value")]
            violation = own.get(key.replace("order", "newest.fitness.violation"), 0 * value)
            own[key] = np.lexsort((value, violation)).astype(np.int32)
    return kept | own


def current(
    header: dict[str, Any], arrays: dict[str, Any], runner: Runner, domain: Domain
) -> Stored:
    """What a file holds."""
    settings, lineage = dict(header.get("settings", {})), header.get("lineage")
    if header["format_version"] == 1:
        # Asking is pure, so the batch that waited for values is asked again.
        arrays = {name: a for name, a in arrays.items() if not name.startswith("asked.")}
        lineage = {"format_version": 1}
        if "algorithm.de.population.x" in arrays:
            lineage["population"] = arrays["algorithm.de.population.x"].shape[1]
        if _is_the_same_method(settings.get("algorithm", ""), runner.job.algorithm):
            settings["algorithm"] = describe(runner.job.algorithm)
            arrays = _in_todays_form(arrays, runner)
        space, x0 = runner.job.space, runner.job.x0
        if x0 is not None:  # a point on a limit was rounded as the limit was
            old = domain.stored_space()
            moved = np.where(
                x0 == space.lower, old.lower, np.where(x0 == space.upper, old.upper, x0)
            )
            settings["x0"] = (
                digest(runner.job.x0) if settings.get("x0") == digest(moved) else settings.get("x0")
            )

    def first() -> Runner:
        if lineage is None:
            return runner
        method = runner.job.algorithm
        method = method.replace(population=lineage.get("population", method.population))
        return witness.on_space(runner, domain.stored_space(), algorithm=method)

    return Stored(settings, arrays, lineage, first)

"""Checkpoints of earlier formats, brought to the current one."""

import re
from typing import Any

import jax
import numpy as np

from jaxde.core.files import digest
from jaxde.core.protocol import describe
from jaxde.engine.job import Job, State, named
from jaxde.evaluate.evaluator import Evaluator
from jaxde.variables.bounds import Domain


def with_decisions(header: dict[str, Any]) -> dict[str, Any]:
    """A header with the fields that formats before 4 left implicit."""
    settings = header["settings"]
    return {
        "narrow": settings["dtype"].endswith("int32"),
        "planned": "unordered=" in settings.get("algorithm", ""),
        "budgets": [int(settings[name]) for name in ("max_evals", "max_generations")],
        "probes": False,
        "tolerance": 1e-4,
        "workers": 1,
        **header,
    }


def as_first_drawn(job: Job, lineage: dict[str, Any], domain: Domain) -> Job:
    """The job whose first population is the one that an earlier format drew."""
    method = job.algorithm
    size = {"population": lineage.get("population", method.population)}
    if inner := getattr(method, "inner", None):
        size["inner"] = inner.replace(**size)
    space = domain.stored_space() if lineage["format_version"] == 1 else job.space
    return job.replace(algorithm=method.replace(**size), space=space)


def is_same_code(header: dict[str, Any], evaluator: Evaluator) -> bool:
    """Whether the hash in a file that has no ``fingerprint`` proves that the code is the same."""
    programs = evaluator.programs
    if evaluator.on_host or any(p.portrait.hides or p.portrait.calls_back for p in programs):
        return False
    return header.get("code") == digest(([str(p.jaxpr) for p in programs], evaluator))


def _is_the_same_method(stored: str, method: Any) -> bool:
    """Format 1 had another ``auto``, and another polish, which a host function did not get.

    Format 2 had another ``auto`` above 200 variables, and other sizes for most budgets.
    """
    if method.name == "noisy":
        return stored.startswith("noisy(") and _is_the_same_method(
            stored.split("inner=")[1], method.inner
        )
    if method.name == "auto" and stored.startswith("auto("):
        names = "descent", "small", "de", "large", "classic"
        shares = jax.tree.leaves(method.shares)
        return all(
            re.search(rf"\b{n}(_share)?={re.escape(str(a))}[,)]", stored)
            for n, a in zip(names, shares, strict=False)
        )
    if method.name == "polished":
        inner = describe(method.inner)
        return stored.startswith(f"polished(inner={inner}") or (
            method.local.differences and stored == inner
        )
    return stored == describe(method)


def in_todays_form(arrays: dict[str, Any], job: Job, form: State) -> dict[str, Any]:
    """The counts, the best point and the history stay. What is new in a state starts at zero."""
    name, runs = job.algorithm.name, len(arrays["nfev"])
    kept = {k: a for k, a in arrays.items() if not k.startswith("algorithm.")}
    own = {
        k: a for k, a in arrays.items() if k not in kept and not k.startswith("algorithm.descent.")
    }
    if name in ("auto", "noisy"):  # its searches start again, from a new first population
        own, kept["phase"] = {}, np.zeros_like(arrays["phase"])
    elif name == "polished" and "algorithm.descent.done" in arrays:
        own["algorithm.done"] = arrays["algorithm.descent.done"]
    elif name == "polished":
        own = {k.replace("algorithm", "algorithm.search", 1): a for k, a in own.items()}
    for key, kind in named(form).items():
        if (
            key in own
            or key in kept
            or not (name in ("auto", "noisy", "polished") or ".fronts." in key)
        ):
            continue
        own[key] = np.zeros((runs, *kind.shape), kind.dtype)
        if key.endswith(".x"):
            own[key] += arrays["best.x"].reshape(runs, *[1] * (kind.ndim - 1), -1)
        elif key.endswith("fronts.order") and name not in ("auto", "noisy"):
            value = own[key.replace("order", "newest.fitness.value")]
            violation = own.get(key.replace("order", "newest.fitness.violation"), 0 * value)
            own[key] = np.lexsort((value, violation)).astype(np.int32)
    return kept | own


def current(
    header: dict[str, Any], arrays: dict[str, Any], job: Job, form: State, domain: Domain
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays of a file, as this release would have written them."""
    settings, lineage = dict(header.get("settings", {})), header.get("lineage")
    if header["format_version"] == 1:
        # Asking is pure, so the batch that waited for values is asked again.
        arrays = {name: a for name, a in arrays.items() if not name.startswith("asked.")}
        lineage = {"format_version": 1}
        if "algorithm.de.population.x" in arrays:
            lineage["population"] = arrays["algorithm.de.population.x"].shape[1]
        if _is_the_same_method(settings.get("algorithm", ""), job.algorithm):
            settings["algorithm"] = describe(job.algorithm)
            arrays = in_todays_form(arrays, job, form)
        space, x0 = job.space, job.x0
        if x0 is not None:  # a point on a limit was rounded as the limit was
            old = domain.stored_space()
            moved = np.where(
                x0 == space.lower, old.lower, np.where(x0 == space.upper, old.upper, x0)
            )
            settings["x0"] = (
                digest(job.x0) if settings.get("x0") == digest(moved) else settings.get("x0")
            )
    method = getattr(job.algorithm, "inner", job.algorithm)
    if header["format_version"] == 2 and method.name == "auto":
        stored = settings["algorithm"]
        if stored != describe(job.algorithm) and _is_the_same_method(stored, job.algorithm):
            members = int(re.findall(r"population=(\d+)", stored)[0])
            lineage = lineage or {"format_version": 2, "population": members}
            settings["algorithm"], arrays = (
                describe(job.algorithm),
                in_todays_form(arrays, job, form),
            )
    return {**header, "settings": settings, "lineage": lineage}, arrays

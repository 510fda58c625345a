"""Checkpoints of earlier formats, brought to the current one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxde.core.bounds import Domain
from jaxde.core.files import digest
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


def current(
    header: dict[str, Any], arrays: dict[str, Any], runner: Runner, domain: Domain
) -> Stored:
    """What a file holds."""
    settings, lineage = dict(header.get("settings", {})), header.get("lineage")
    if header["format_version"] == 1:
        # Asking is pure, so the batch that waited for values is asked again.
        arrays = {name: a for name, a in arrays.items() if not name.startswith("asked.")}
        lineage = {"format_version": 1}
        space, x0 = runner.job.space, runner.job.x0
        if x0 is not None:  # a point on a limit was rounded as the limit was
            old = domain.stored_space()
            x0 = np.where(x0 == space.lower, old.lower, np.where(x0 == space.upper, old.upper, x0))
            settings["x0"] = (
                digest(runner.job.x0) if settings.get("x0") == digest(x0) else settings.get("x0")
            )

    def first() -> Runner:
        return runner if lineage is None else witness.on_space(runner, domain.stored_space())

    return Stored(settings, arrays, lineage, first)

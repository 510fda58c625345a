"""How much memory a job needs, and refusing one that cannot fit."""

from pathlib import Path

import jax
import psutil

from jaxde.core.space import Space

_COPIES = 6  # the population in and out, trials, an archive and temporaries


def capacity() -> int:
    """The bytes that one device offers."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return int(limit)
    try:
        container = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return int(psutil.virtual_memory().total)
    return min(container, int(psutil.virtual_memory().total))


def run_bytes(population: int, space: Space) -> int:
    """A rough size of one run while it works."""
    return _COPIES * population * (space.dim + 4) * space.dtype.itemsize


def require(size: float, what: str, remedy: str) -> None:
    """Refuse ``size`` bytes if they cannot fit."""
    if size > 2**26 and size > capacity():
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, but there are only "
            f"{capacity() / 1e9:,.1f} GB: {remedy}"
        )


def require_population(population: int, space: Space) -> None:
    """Refuse a population of which not even one run fits."""
    what = f"a population of {population:,} with {space.dim:,} variables"
    require(run_bytes(population, space), what, "choose a smaller population")

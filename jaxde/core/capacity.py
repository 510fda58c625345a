"""What this machine offers, and refusing a job that cannot fit."""

import contextlib
import functools
from pathlib import Path

import jax

MOST_DENSE = 200  # variables, for searches whose work grows with the square of their number
_COPIES = 6  # the population in and out, trials, an archive and temporaries


@functools.cache
def cores() -> int:
    """The number of cores that this process may use."""
    import loky

    return int(loky.cpu_count())


def memory() -> int:
    """The bytes that one device offers."""
    import psutil

    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits += [resource.getrlimit(r)[0] for r in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return int(min(limit for limit in limits if limit > 0))


def run_bytes(population: int, dim: int, itemsize: int) -> int:
    """A rough size of one run while it works."""
    return _COPIES * population * (dim + 4) * itemsize


def require(size: float, what: str, remedy: str) -> None:
    """Refuse ``size`` bytes if they cannot fit."""
    if size > 2**26 and size > memory():
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, but there are only "
            f"{memory() / 1e9:,.1f} GB: {remedy}"
        )


def require_population(population: int, dim: int, itemsize: int = 8) -> None:
    """Refuse a population of which not even one run fits."""
    what = f"a population of {population:,} with {dim:,} variables"
    require(run_bytes(population, dim, itemsize), what, "choose a smaller population")


def require_variables(dim: int) -> None:
    """Refuse, before any list of bounds is built, a size that not even four members fit."""
    require(run_bytes(4, dim, 8), f"a search of {dim:,} variables", "choose fewer variables")

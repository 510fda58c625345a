"""What this machine offers, and refusing a job that cannot fit."""

import concurrent.futures.process  # noqa: F401 (for loky: it fails once the main thread ends)
import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxde.backend.devices import local_devices

MOST_VARIABLES = 30_000_000  # with more, a batch of 64 points has too many entries for an int32
_SETUP_BYTES = 400  # for each variable, while its limits are checked and rounded
MOST_DENSE = 200  # variables, for searches whose work grows with the square of their number
MOST_DIFFERENTIATED = 5_000  # variables, for derivatives of a minimum
HARMLESS = 2**26  # bytes, for which nobody asks whether they fit
_COPIES = 6  # the population in and out, trials, an archive and temporaries

_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By the controller that names a group, in versions 2 and 1: the files of its limit and its use, and
# the entries of memory.stat that count cached files, which the kernel drops when it needs room.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


@functools.cache
def cores() -> int:
    """The number of cores that this process may use."""
    import loky

    return int(loky.cpu_count())


def _free_in_cgroups() -> Iterator[int]:
    """The bytes left under the limit of each control group that holds this process."""
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else ():
        _, controllers, group = line.split(":", 2)
        for controller in _CGROUP_FILES.keys() & controllers.split(","):
            limit, used, cached = _CGROUP_FILES[controller]
            own = Path(group.lstrip("/"))
            for folder in (_CGROUPS / controller / level for level in (own, *own.parents)):
                with contextlib.suppress(OSError, ValueError):  # this level sets no limit
                    free = int((folder / limit).read_text()) - int((folder / used).read_text())
                    stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    yield free + sum(int(stat.get(name, 0)) for name in cached)


def _free_on_host() -> Iterator[int]:
    """The bytes left under each limit: the machine's, a container's, Slurm's and ``ulimit``'s."""
    import psutil

    yield psutil.virtual_memory().available
    yield from _free_in_cgroups()
    process = psutil.Process()
    used = process.memory_info()
    per_cpu = int(os.getenv("SLURM_MEM_PER_CPU", "0")) * int(os.getenv("SLURM_CPUS_ON_NODE", "0"))
    if megabytes := int(os.getenv("SLURM_MEM_PER_NODE", "0")) or per_cpu:
        yield megabytes * 2**20 - used.rss
    if hasattr(process, "rlimit"):  # on Linux
        for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) > 0:
                yield limit - taken


def memory(device: Any = None) -> int:
    """The bytes that are free on a device, by default on the one that JAX would use."""
    stats = (device or local_devices()[0]).memory_stats() or {}
    if "bytes_limit" in stats:
        return max(0, int(stats["bytes_limit"] - stats["bytes_in_use"]))
    return max(0, min(_free_on_host()))


def run_bytes(population: int, dim: int, itemsize: int) -> int:
    """A rough size of one run while it works."""
    return _COPIES * population * (dim + 4) * itemsize


def require(size: float, what: str, remedy: str, device: Any = None) -> None:
    """Refuse ``size`` bytes if they cannot fit."""
    if size > HARMLESS and size > (free := memory(device)):
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, but only {free / 1e9:,.1f} GB "
            f"are free: {remedy}"
        )


def require_population(population: int, dim: int, itemsize: int = 8) -> None:
    """Refuse a population of which not even one run fits."""
    what = f"a population of {population:,} with {dim:,} variables"
    require(run_bytes(population, dim, itemsize), what, "choose a smaller population")


def require_variables(dim: int) -> None:
    """Refuse too many variables, before any array of that size is built."""
    if dim > MOST_VARIABLES:
        raise ValueError(f"jaxde takes up to {MOST_VARIABLES:,} variables, not {dim:,}")
    require(_SETUP_BYTES * dim, f"a search of {dim:,} variables", "choose fewer variables")

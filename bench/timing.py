"""What the benchmarks share: the reference function, clocks, and processes for one-core peers."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
from tabulate import tabulate

import jaxde
from jaxde.cli.run import configured
from jaxde.core.capacity import cores


def rosenbrock(x: Any) -> Any:
    """A plain user function. Works along the first axis, for NumPy and JAX alike."""
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(axis=0)


def variant(label: str) -> jaxde.Algorithm:
    """An algorithm by name. ``auto:NAME=VALUE`` changes a parameter, for an ablation."""
    name, *changes = label.split(":")
    return configured(name, changes)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest of some wall times in seconds, and the result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - began)
    return min(times), result


def processes(count: int | None = None) -> ProcessPoolExecutor:
    """Fresh processes, by default one for each core."""
    return ProcessPoolExecutor(count or cores(), multiprocessing.get_context("spawn"))


def table(title: str, header: list[str], rows: list[list[Any]]) -> str:
    """A Markdown table, under a title that names the machine."""
    machine = f"{jax.devices()[0].device_kind}, {cores()} cores, jax {jax.__version__}"
    return f"{title} ({machine})\n\n" + tabulate(rows, header, "github", disable_numparse=True)


def show(title: str, header: list[str], rows: list[list[Any]]) -> None:
    """Print such a table."""
    print("\n" + table(title, header, rows), flush=True)

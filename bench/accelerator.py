"""What 50 runs side by side cost an accelerator.

python -m bench.accelerator counts [NAME ...]     steps in sequence, and rows computed
python -m bench.accelerator launches [NAME ...]   kernels a step; needs jax[cuda13], but no GPU

The name "wide" stands for the default on 1,000 variables, in one run with width=1024.
"""

import argparse
import os
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxde
from bench.timing import rosenbrock, show

RUNS, EVALS = 50, 100_000
_FREE = "parameter constant tuple get-tuple-element bitcast after-all opt-barrier".split()  # noqa: SIM905
_A100 = """platform_name: "CUDA" device_description_str: "A100" gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040 memory_bandwidth: 2039040000000
  device_memory_size: 85100068864 }"""


def solve(name: str, fun: Any, dim: int, seed: Any = 0, **options: Any) -> Any:
    options = {"runs": RUNS, "max_evals": EVALS, "batching": "vmap", **options}
    if name == "wide":  # the default on one wide run
        options |= {"runs": None, "width": 1024, "gradient": False}
        return jaxde.minimize(fun, x0=np.zeros(1000), seed=seed, **options)
    return jaxde.minimize(fun, [(-5.0, 10.0)] * dim, algorithm=name, seed=seed, **options)


def counts(name: str) -> list[str]:
    """The objective reports each batch that the device computes, masked rows included."""
    batches = []

    def note(first: np.ndarray) -> np.ndarray:
        batches.append(first.size)
        return np.zeros_like(first)

    def watched(x: jax.Array) -> jax.Array:
        first = jax.lax.stop_gradient(x[0])
        return rosenbrock(x) + jax.pure_callback(note, first, first, vmap_method="expand_dims")

    counted = int(solve(name, watched, 10).nfev.sum())
    return [f"{len(batches):,}", f"{sum(batches) / counted:.2f}"]


class Program:
    """The computations of an optimised HLO module."""

    def __init__(self, text: str) -> None:
        self.lines: dict[str, list[str]] = {}
        for line in text.splitlines():
            if line.endswith("{") and (head := re.match(r"(?:ENTRY )?(%\S+) ", line)):
                current = self.lines[head[1]] = []
            elif line.startswith("  ") and " = " in line and self.lines:
                current.append(re.sub(r", metadata=\{[^}]*\}", "", line))

    def operations(self, name: str) -> Iterator[tuple[str, str]]:
        """Kinds and lines of all that one pass executes, apart from the inside of loops."""
        for line in self.lines[name]:
            kind = re.search(r"[\]})] ([a-z-]+)\(", line)[1]
            if kind in ("call", "conditional"):
                for inner in re.findall(r"%[\w.-]+", line.rpartition(")")[2]):
                    yield from self.operations(inner)
            if kind not in (*_FREE, "call") and not kind.endswith("-done"):
                yield kind, line

    def scans(self) -> Iterator[list[str]]:
        """The kinds of launch in each loop of known length."""
        for lines in self.lines.values():
            for line in lines:
                if " while(" in line and "known_trip_count" in line:
                    body = re.search(r"body=(%[\w.-]+)", line)[1]
                    yield [kind for kind, _ in self.operations(body)]


def launches(name: str) -> list[str]:
    """As XLA's GPU compiler builds the reference workload for an A100."""
    from jax.experimental import topologies

    jax.devices()
    gpu = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1")
    place = jax.NamedSharding(topologies.make_mesh(gpu, (1,), ("x",)), jax.P())
    row = []
    for x64 in False, True:
        with jax.enable_x64(x64):
            seed = jax.ShapeDtypeStruct((), np.uint32, sharding=place)
            job = jax.jit(lambda seed: solve(name, rosenbrock, 30, seed).fun)
            scans = list(Program(job.lower(seed).compile().as_text()).scans())
        row.append(str(max(len(kinds) - kinds.count("while") for kinds in scans)))
    return [*row, str(max(kinds.count("conditional") for kinds in scans))]


PARTS = {
    "counts": (counts, ["steps in sequence", "rows an evaluation"]),
    "launches": (launches, ["most a step, float32", "float64", "branches"]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("names", nargs="*", default=jaxde.algorithms.names())
    given = parser.parse_args()
    if given.part == "launches":  # the CUDA plugin then loads without looking for a device
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    measure, header = PARTS[given.part]
    show(given.part, ["", *header], [[name, *measure(name)] for name in given.names])

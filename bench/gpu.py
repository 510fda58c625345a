"""jaxde on a GPU, beside evosax and mutax on the same card and jaxde on the machine's CPU.

python -m bench.gpu [JOB ...] [--small] [--out gpu.md]

All is in float32, with the cache off. The table is saved after each row. Without a GPU the sizes
are small, and a CPU runs the accelerators' programs: that only shows that the benchmark works.
"""

import argparse
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from bench import networks, peers
from bench.models import EASY
from bench.timing import rosenbrock, table, timed

Work = Callable[[], Any]  # gives the final value of each run
_ENOUGH = 3.0  # seconds of warm calls


class Setting(NamedTuple):
    """Where jaxde runs, and the share of each job's runs and evaluations."""

    batching: str
    share: float

    def of(self, count: int) -> int:
        return max(2, round(count * self.share))


def de(setting: Setting, runs: int | None, seed: Any = 0) -> Any:
    options = {"runs": runs, "seed": seed, "batching": setting.batching}
    return jaxde.minimize(rosenbrock, peers.BOX, algorithm="de", max_evals=peers.EVALS, **options)


def reference(setting: Setting, runs: int) -> Work:
    return lambda: de(setting, setting.of(runs)).fun


def over_seeds(run: Callable[[jax.Array], jax.Array], runs: int) -> Work:
    return functools.partial(jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), runs))


def mapped(setting: Setting) -> Work:
    return over_seeds(lambda key: de(setting, None, key).fun, setting.of(50))


def search(setting: Setting, fun: Any, bounds: Any, evals: int, runs: int, **options: Any) -> Work:
    options |= {"runs": setting.of(runs) if runs > 1 else None, "batching": setting.batching}
    return lambda: jaxde.minimize(fun, bounds, max_evals=setting.of(evals), **options).fun


def readme(setting: Setting) -> Work:
    problem = jaxde.problems.get("cec2005-f9", 30)
    return search(setting, problem, None, 300_000, 50, algorithm="dn-dade")


def default(setting: Setting, runs: int = 50, **options: Any) -> Work:
    return search(setting, rosenbrock, peers.BOX[:10], 100_000, runs, **options)


def fits(setting: Setting) -> Work:
    family = EASY["peak on a level"]
    every = jax.jit(jax.vmap(lambda y: jaxde.fit(family.curve, family.x, y, family.box).rss))
    return functools.partial(every, family.drawn(setting.of(1000))[1])


def front(setting: Setting) -> Work:
    problem, runs = jaxde.problems.get("zdt1", 30), setting.of(50)

    def work() -> Any:
        found = jaxde.pareto(problem, runs=runs, max_evals=25_000, batching=setting.batching)
        return jnp.min(jnp.sum(found.values, axis=-1), axis=-1)  # 0.75 on the true front

    return work


def network(setting: Setting) -> Work:
    task = networks.accuracy("teacher", 0)
    options = {"x0": task.x0, "scale": task.scale, "width": 512, "gradient": False}
    return search(setting, task.fun, None, 200_000, 1, **options)


class Job(NamedTuple):
    title: str
    make: Callable[[Setting], Work]
    evals: int = 0  # of each run, where it does not change with the setting
    peer_runs: int = 0


JOBS = {
    "de": Job("`de`, 50 runs", functools.partial(reference, runs=50), peers.EVALS, 50),
    "many": Job("`de`, 4,096 runs", functools.partial(reference, runs=4096), peers.EVALS, 4096),
    "mapped": Job("`de` under `jit(vmap(...))`, 50 seeds", mapped, peers.EVALS),
    "readme": Job("dn-DADE on CEC2005 F9, 50 runs", readme),
    "default": Job("the default, 50 runs", default),
    "single": Job("the default, one run", functools.partial(default, runs=1)),
    "constrained": Job(
        "the default with a constraint, 50 runs",
        functools.partial(default, constraints=lambda x: x @ x - 4),
    ),
    "fits": Job("1,000 fits under `jit(vmap(...))`", fits),
    "front": Job("`pareto` on ZDT1, 50 runs", front),
    "network": Job("a network of 1,878 weights", network),
}


def measured(work: Work, evals: int) -> list[str]:
    """The first call's seconds, a warm call's, the nanoseconds an evaluation, and a final value."""
    first, (warm, values) = timed(work)[0], timed(work)
    if repeats := min(9, int(_ENOUGH / warm)):
        warm = min(warm, timed(work, repeats)[0])
    each = f"{1e9 * warm / (evals * np.size(values)):.3g}" if evals else ""
    return [f"{first:.1f}", f"{warm:.3g}", each, f"{np.median(values):.3g}"]


def rows(job: Job, card: Setting) -> Iterator[list[str]]:
    yield [job.title, "jaxde", *measured(job.make(card), job.evals)]
    if job.peer_runs:
        evals = peers.EVALS * peers.MUTAX_MEMBERS // peers.MEMBERS
        runs = card.of(job.peer_runs) if card.share == 1 else 2
        yield ["", "evosax", *measured(over_seeds(peers.evosax_de, runs), peers.EVALS)]
        yield ["", "mutax", *measured(over_seeds(peers.mutax_de, runs), evals)]
    with jax.default_device(jax.devices("cpu")[0]):
        on_cpu = measured(job.make(card._replace(batching="auto")), job.evals)
    yield ["", "jaxde on the CPU", *on_cpu]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", default=[*JOBS], help=", ".join(JOBS))
    parser.add_argument("--small", action="store_true", help="a fiftieth of the sizes")
    parser.add_argument("--out", type=Path, default=Path("gpu.md"))
    given, has_card = parser.parse_args(), jax.default_backend() != "cpu"
    os.environ["JAXDE_CACHE"] = "0"
    card = Setting("auto" if has_card else "vmap", 1 if has_card and not given.small else 0.02)
    title = "jaxde on an accelerator" + ", at small sizes" * (card.share < 1)
    header, done = ["Job", "", "First call, s", "Warm, s", "ns an evaluation", "Median value"], []
    for name in given.jobs:
        for row in rows(JOBS[name], card):
            print(*row, sep="  ", flush=True)
            done.append(row)
            given.out.write_text(table(title, header, done) + "\n", encoding="utf-8")
    print("\n" + table(title, header, done))


if __name__ == "__main__":
    main()

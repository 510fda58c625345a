"""Speed beside the peers: DE/rand/1/bin, 100 members, 30-D Rosenbrock, 1,000 generations.

python -m bench.speed [paths] [peers] [algorithms] [shrinking]

"peers" also draws speed.png.
"""

import functools
import os
import re
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from bench import peers
from bench.peers import BOX, EVALS, MEMBERS
from bench.timing import cores, processes, rosenbrock, show, timed

RUNS, REPEATS = 50, 3
SHRINKING = {
    "jso": "jSO",
    "l-shade": "LSHADE",
    "lshade-cnepsin": "LSHADE_cnEpSin",
    "l-srtde": "LSRTDE",
    "rdex": "RDEX",
    "auto": None,
}


def ours(
    name: str,
    runs: Any = RUNS,
    evals: int = EVALS,
    box: Any = BOX,
    fun: Any = rosenbrock,
    **options: Any,
) -> Any:
    method = jaxde.algorithms.get(name, population=None if name in SHRINKING else MEMBERS)
    return jaxde.minimize(fun, box, algorithm=method, runs=runs, max_evals=evals, **options).fun


def measure(work: Any, evals: int, repeats: int = REPEATS) -> tuple[float, float, float]:
    """Nanoseconds an evaluation, the median final value, and the first call's extra seconds."""
    first, _ = timed(work)
    seconds, values = timed(work, repeats)
    return 1e9 * seconds / (evals * np.size(values)), np.median(values), max(0, first - seconds)


def on_all_cores(
    pool: Any, peer: Any, runs: int, evals: int = EVALS, repeats: int = REPEATS
) -> Any:
    list(pool.map(peer, range(cores())))  # imports
    share = -(-runs // cores())
    seconds, values = timed(
        lambda: list(pool.map(peer, range(share * cores()), chunksize=share)), repeats
    )
    return 1e9 * seconds / (evals * len(values)), np.median(values), 0.0


def row(label: str, figures: tuple[float, float, float], peer: float) -> list[str]:
    ns, value, extra = figures
    return [
        label,
        f"{ns:,.0f}",
        f"{peer / ns:.3g}" if peer else "",
        f"{value:.3g}",
        f"{extra:.1f}" if extra else "",
    ]


def objective_alone() -> float:
    """Nanoseconds an evaluation, with every core busy."""
    from concurrent.futures import ThreadPoolExecutor

    x = np.random.default_rng(0).uniform(size=(20, MEMBERS, peers.DIM))

    @jax.jit
    def many(x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(
            0,
            20_000,
            lambda i, low: jax.numpy.minimum(low, jax.vmap(rosenbrock)(x[i % 20])),
            x[0, :, 0],
        )

    with ThreadPoolExecutor(cores()) as pool:
        seconds, _ = timed(
            lambda: list(pool.map(lambda _: many(x).block_until_ready(), range(cores()))), 4
        )
    return 1e9 * seconds / (20_000 * MEMBERS * cores())


def chart(speeds: dict[str, float]) -> None:
    from matplotlib.figure import Figure

    figure, labels = Figure(figsize=(7, 2.2), layout="constrained"), sorted(speeds, key=speeds.get)
    axes, colours = figure.add_subplot(), ["C0" if "jaxde" in a else "0.6" for a in labels]
    axes.bar_label(axes.barh(labels, [speeds[a] for a in labels], color=colours), fmt=" {:.2g}")
    axes.set_xlabel("evaluations a second on two CPU cores, with pygmo as 1")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig("speed.png", dpi=110)


def beside_peers(pool: Any) -> None:
    keys = jax.random.split(jax.random.key(0), 4)
    # In turns, because the speed of a shared machine drifts.
    turns = [
        (
            *(measure(functools.partial(ours, name), EVALS, 1) for name in ("de", "auto")),
            on_all_cores(pool, peers.pygmo_de, RUNS, repeats=1),
        )
        for _ in range(3 * REPEATS)
    ]
    mine, default, pygmo = ((*min(side)[:2], side[0][2]) for side in zip(*turns, strict=True))
    single = measure(lambda: ours("de", 1), EVALS, 10)
    one_core = measure(lambda: peers.pygmo_de(0), EVALS, 10)
    evosax, mutax = (
        functools.partial(jax.jit(jax.vmap(f)), keys) for f in (peers.evosax_de, peers.mutax_de)
    )
    rows = {
        "jaxde, de": mine,
        "jaxde, the default": default,
        "jaxde, de in float32": measure(lambda: ours("de", box=np.float32(BOX)), EVALS),
        'jaxde, de with batching="vmap"': measure(lambda: ours("de", batching="vmap"), EVALS),
        "pygmo, 50 runs, a process a core": pygmo,
        "SciPy, vectorized, a process a core": on_all_cores(
            pool, peers.scipy_de, cores(), repeats=1
        ),
        "evosax, 4 runs": measure(evosax, EVALS, 1),
        "mutax, 4 runs, 90 members": measure(mutax, EVALS * peers.MUTAX_MEMBERS // MEMBERS, 1),
    }
    speeds = {label: pygmo[0] / figures[0] for label, figures in rows.items()}
    chart({re.sub("(?<!jaxde),.*", "", a): speeds[a] for a in speeds if ", de " not in a})
    table = [row(label, figures, pygmo[0]) for label, figures in rows.items()]
    table.append(["the objective alone", f"{objective_alone():.0f}", "", "", ""])
    table.append(row("one run: jaxde", (*single[:2], 0), one_core[0]))
    table.append(row("one run: pygmo", (*one_core[:2], 0), one_core[0]))
    show(
        "The reference workload",
        ["", "ns", "speed against pygmo", "final value", "compile s"],
        table,
    )


def rastrigin(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))


def ackley(x: jax.Array) -> jax.Array:
    funnel, waves = jnp.sqrt(jnp.mean(x**2)), jnp.mean(jnp.cos(2 * jnp.pi * x))
    return 20 + jnp.e - 20 * jnp.exp(-0.2 * funnel) - jnp.exp(waves)


def every_path(pool: Any) -> None:
    """The ways in which users call, each in turns with pygmo on the same function."""
    keys = jax.random.split(jax.random.key(0), RUNS)
    jitted = jax.jit(lambda key: ours("de", seed=key))
    mapped = jax.jit(jax.vmap(lambda key: ours("de", None, seed=key)))
    own = {"rastrigin": (rastrigin, (-5.12, 5.12)), "ackley": (ackley, (-15.0, 30.0))}
    paths = {
        (name, "rosenbrock"): functools.partial(ours, name) for name in ("de", "dn-dade", "auto")
    }
    paths["de inside jit", "rosenbrock"] = lambda: jitted(keys[0])
    paths["de inside jit(vmap(...))", "rosenbrock"] = lambda: mapped(keys)
    for name, (fun, side) in own.items():
        paths["de", name] = functools.partial(ours, "de", fun=fun, box=[side] * peers.DIM)
    table = []
    for (label, function), work in paths.items():
        peer = functools.partial(peers.pygmo_de, function=function)
        first = timed(work)[0]
        turns = [(timed(work, 2), on_all_cores(pool, peer, 10, repeats=1)) for _ in range(5)]
        seconds, values = min((mine for mine, _ in turns), key=lambda mine: mine[0])
        figures = 1e9 * seconds / (RUNS * EVALS), np.median(values), first - seconds
        pygmo = min(theirs for _, theirs in turns)
        table.append([*row(f"{label}, {function}", figures, pygmo[0]), f"{pygmo[1]:.3g}"])
    show("Every path", ["", "ns", "speed", "final value", "compile s", "pygmo's value"], table)


def every_algorithm(pool: Any) -> None:
    table = []
    for name in jaxde.algorithms.names():
        if name not in SHRINKING:
            figures = measure(functools.partial(ours, name, 30), EVALS, 2)
            table.append(
                row(name, figures, on_all_cores(pool, peers.pygmo_de, 4 * cores(), repeats=2)[0])
            )
    show("Against pygmo's DE", ["", "ns", "speed", "final value", "compile s"], table)


def shrinking(pool: Any) -> None:
    table, evals = [], 300_000
    for name, theirs in SHRINKING.items():
        figures = measure(functools.partial(ours, name, 4 * cores(), evals), evals, 2)
        if theirs is None:
            table.append([*row(name, figures, 0), "", ""])
            continue
        peer = on_all_cores(
            pool, functools.partial(peers.minion_rosenbrock, theirs, evals), cores(), evals, 1
        )
        table.append([*row(name, figures, peer[0]), f"{peer[0]:,.0f}", f"{peer[1]:.3g}"])
    header = ["", "ns", "speed", "final value", "compile s", "minionpy ns", "its final value"]
    show("Against minionpy, 300,000 evaluations", header, table)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {
        "paths": every_path,
        "peers": beside_peers,
        "algorithms": every_algorithm,
        "shrinking": shrinking,
    }
    os.environ["JAXDE_CACHE"] = "0"  # so that a first call shows its compilation
    with processes() as workers:
        for part in sys.argv[1:] or parts:
            parts[part](workers)

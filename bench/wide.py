"""One wide run, beside evosax's strategies and the ``crfmnes`` package, at equal evaluations.

python -m bench.wide quality [TASK ...] [--solvers NAME ...] [--runs N] [--seed S]
python -m bench.wide speed     the time of a generation
python -m bench.wide sizes     very wide batches, and very many variables
"""

import argparse
import functools
import resource
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from bench.networks import TASKS, Task
from bench.timing import show, timed, variant

PEERS = {"evosax sep-cma-es": "Sep_CMA_ES", "evosax cr-fm-nes": "CR_FM_NES", "evosax pgpe": "PGPE"}
MEMBERS = 128


def evosax(name: str, task: Task, members: int, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Its best sample and its last mean. It starts with the task's scale."""
    import optax
    from evosax import algorithms

    x0, options = jnp.asarray(task.x0), {}
    if name == "PGPE":  # as EvoJAX sets it for networks; its own default hardly moves
        options["optimizer"] = optax.adam(task.scale / 4)
    method = getattr(algorithms, name)(population_size=members, solution=x0, **options)
    params = method.default_params.replace(std_init=task.scale)

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask, noise, tell = jax.random.split(key, 3)
        x, state = method.ask(ask, state, params)
        values = jax.vmap(lambda x: task.fun(x, noise) if task.score else task.fun(x))(x)
        return method.tell(tell, x, values, state, params)[0], None

    keys = jax.random.split(key, task.evals // members)
    state = jax.lax.scan(generation, method.init(key, x0, params), keys)[0]
    return state.best_solution, state.mean


def crfmnes(task: Task, seed: int) -> tuple[np.ndarray, np.ndarray]:
    from crfmnes import CRFMNES

    fun, keys = jax.jit(task.fun), []

    def value(x: np.ndarray) -> float:
        return float(fun(x[:, 0], *keys))

    # It has no bounds here, and would check each coordinate against them in a Python loop.
    options = {"seed": seed, "use_constraint_violation": False}
    method = CRFMNES(len(task.x0), value, task.x0[:, None].copy(), task.scale, MEMBERS, **options)
    for generation in range(task.evals // MEMBERS):
        keys[:] = [jax.random.key(1000 * seed + generation)] if task.score else []
        method.one_iteration()
    return np.ravel(method.x_best), np.ravel(method.m)


def value(solver: str, task: Task, seed: int) -> float:
    """The true value of the answer. A peer gets the better of its best sample and its mean."""
    if solver in PEERS:
        found = jax.jit(functools.partial(evosax, PEERS[solver], task, MEMBERS))(
            jax.random.key(seed)
        )
    elif solver == "crfmnes":
        found = crfmnes(task, seed)
    else:
        options = {"x0": task.x0, "scale": task.scale, "max_evals": task.evals, "seed": seed}
        options |= {"gradient": False, "noisy": "shared" if task.score else False}
        found = [jaxde.minimize(task.fun, algorithm=variant(solver), **options).x]
    return float(np.nanmin([(task.score or task.fun)(x) for x in found]))


def quality(given: argparse.Namespace) -> None:
    table = []
    for name in given.tasks or TASKS:
        tasks = {seed: TASKS[name](seed) for seed in range(given.seed, given.seed + given.runs)}
        found = [
            [value(solver, task, seed) for seed, task in tasks.items()] for solver in given.solvers
        ]
        table.append(
            [name, str(len(tasks[given.seed].x0)), *(f"{np.median(a):.3g}" for a in found)]
        )
        print(*table[-1], flush=True)
    show(f"The median of {given.runs} runs", ["", "variables", *given.solvers], table)


def speed(_: argparse.Namespace) -> None:
    table, generations = [], 400
    for ours, theirs, dim in (
        ("cma-es", "CMA_ES", 100),
        ("cr-fm-nes", "CR_FM_NES", 1000),
        ("pgpe", "PGPE", 1000),
    ):
        task = Task(lambda x: jnp.abs(x).sum(), np.ones(dim), 1.0, generations * MEMBERS)
        options = {"x0": task.x0, "scale": 1.0, "width": MEMBERS, "max_evals": task.evals}
        mine = functools.partial(jaxde.minimize, task.fun, algorithm=ours, **options)
        peer = functools.partial(
            jax.jit(functools.partial(evosax, theirs, task, MEMBERS)), jax.random.key(0)
        )
        a, b = (1e6 * timed(work, 4)[0] / generations for work in (mine, peer))
        table.append([ours, str(dim), f"{a:.0f}", f"{b:.0f}", f"{a / b:.2f}"])
    show(f"A generation of {MEMBERS}", ["", "variables", "µs", "evosax's", "ratio"], table)


def sizes(_: argparse.Namespace) -> None:
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0]
    options = {"width": 2048, "gradient": False, "max_generations": 400, "target": 1e-8}
    with jax.enable_x64():
        bowl = jaxde.minimize(
            lambda x: jnp.abs((x - 1) @ rotation).sum(), [(-5, 5)] * 30, **options
        )
    print(f"30 variables, width=2048: {bowl.fun:.3g} after {bowl.nit} steps")
    x0 = np.ones(100_000, np.float32)
    seconds, found = timed(
        lambda: jaxde.minimize(lambda x: jnp.abs(x).mean(), x0=x0, gradient=False, max_evals=6400)
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"100,000 variables: from 1 to {found.fun:.4g} in {seconds:.0f} s and {peak:.2f} GB")


if __name__ == "__main__":
    parts = {"quality": quality, "speed": speed, "sizes": sizes}
    parser = argparse.ArgumentParser(__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("tasks", nargs="*")
    parser.add_argument("--solvers", nargs="+", default=["auto", *PEERS, "crfmnes"])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="the first one")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)

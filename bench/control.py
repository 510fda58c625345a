"""Receding-horizon control in a ``scan``: the manual's recipe beside CEM and MPPI.

python -m bench.control

Each has 512 evaluations a step. The peers take their best settings from a grid, on other episodes.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxde
from bench.plants import PLANTS, Plant
from bench.timing import show, timed

EVALS, WIDTH, EPISODES = 512, 32, 30
# `begin(key)` gives its memory, and `act(memory, state, key)` the next memory and the input.
Controller = tuple[Callable[..., Any], Callable[..., Any]]


def shifted(plan: Array) -> Array:
    return jnp.concatenate([plan[1:], plan[-1:]])


def ours(plant: Plant) -> Controller:
    box = jaxde.Bounds(-jnp.ones(plant.plan), jnp.ones(plant.plan))
    solver = jaxde.Solver("cr-fm-nes", box, width=WIDTH, max_evals=EVALS)

    def act(search: Any, state: Array, key: Array) -> tuple[Any, Array]:
        step = lambda search, _: (solver.step(search, plant.cost, state), None)  # noqa: E731
        search = jax.lax.scan(step, solver.refresh(search, move=shifted), length=EVALS // WIDTH)[0]
        return search, solver.result(search).x[0]

    return solver.init, act


def sampling(update: Any, plant: Plant, rounds: int, spread: Any, setting: Any) -> Controller:
    """Rounds of normal samples round a mean plan, which ``update`` moves."""

    def act(mean: Array, state: Array, key: Array) -> tuple[Array, Array]:
        def one(normal: tuple[Array, Array], key: Array) -> tuple[Any, None]:
            noise = jax.random.normal(key, (EVALS // rounds, *plant.plan))
            plans = jnp.clip(normal[0] + normal[1] * noise, -1, 1)
            return update(
                plans, jax.vmap(plant.cost, (0, None))(plans, state), normal, setting
            ), None

        first = shifted(mean), jnp.full(plant.plan, spread)
        mean = jax.lax.scan(one, first, jax.random.split(key, rounds))[0][0]
        return mean, mean[0]

    return lambda key: jnp.zeros(plant.plan), act


def cem(plans: Array, costs: Array, normal: Any, rate: Any) -> Any:
    elite = plans[jax.lax.top_k(-costs, len(plans) // 8)[1]]
    found = elite.mean(0), elite.std(0)
    return tuple(old + rate * (new - old) for old, new in zip(normal, found, strict=True))


def mppi(plans: Array, costs: Array, normal: Any, temperature: Any) -> Any:
    return jnp.tensordot(jax.nn.softmax(-costs / temperature), plans, 1), normal[1]


PEERS = {"CEM": (cem, (0.4, 0.7, 1.0)), "MPPI": (mppi, (0.0003, 0.003, 0.03, 0.3, 3.0))}
ROUNDS, SPREADS = (1, 4, 8, 16, 32, 64), (0.01, 0.025, 0.05, 0.15, 0.4, 0.8)


def episode(plant: Plant, make: Callable[..., Controller], seed: Array, *settings: Any) -> Array:
    """The closed loop's cost. The true system is jolted a little in each step."""
    (begin, act), keys = make(*settings), jax.random.split(jax.random.key(seed), plant.periods + 2)

    def period(both: tuple[Any, Array], key: Array) -> tuple[Any, Array]:
        own, jolt = jax.random.split(key)
        memory, inputs = act(*both, own)
        state, cost = plant.step(both[1], inputs)
        return (memory, state + 0.005 * jax.random.normal(jolt, state.shape)), cost

    return jax.lax.scan(period, (begin(keys[0]), plant.start(keys[1])), keys[2:])[1].sum()


def tuned(plant: Plant, update: Any, settings: tuple[float, ...]) -> Callable[[], Controller]:
    """The best of the grid. Its leaders get more episodes, since four would choose a lucky one."""
    makers = {rounds: functools.partial(sampling, update, plant, rounds) for rounds in ROUNDS}
    runs = {n: jax.jit(functools.partial(episode, plant, make)) for n, make in makers.items()}

    def cost(episodes: int, point: tuple[Any, ...]) -> Any:
        return np.mean([runs[point[0]](1000 + seed, *point[1:]) for seed in range(episodes)])

    grid = sorted(itertools.product(ROUNDS, SPREADS, settings), key=functools.partial(cost, 4))
    best = min(grid[:12], key=functools.partial(cost, EPISODES))
    return functools.partial(sampling, update, plant, *best)


def measured(plant: Plant, make: Callable[[], Controller]) -> tuple[np.ndarray, list[str]]:
    jax.clear_caches()
    compiling, run = timed(lambda: jax.jit(lambda s: episode(plant, make, s)).lower(0).compile())
    seconds, costs = timed(lambda: np.array([run(seed) for seed in range(EPISODES)]))
    return costs, [f"{1e3 * seconds / EPISODES / plant.periods:.2f}", f"{compiling:.1f}"]


def main() -> None:
    rows = []
    for name, plant in PLANTS.items():
        makers = {label: tuned(plant, *peer) for label, peer in PEERS.items()}
        found = {"jaxde": measured(plant, functools.partial(ours, plant))}
        found |= {label: measured(plant, make) for label, make in makers.items()}
        for label, (costs, times) in found.items():
            beaten = "" if label == "jaxde" else np.sum(found["jaxde"][0] < costs)
            centres = f"{costs.mean():.1f}", f"{np.median(costs):.1f}"
            rows.append([name, label, *centres, beaten, *times])
            print(*rows[-1], makers[label].args[2:] if label in makers else "", flush=True)
    header = ["", "", "mean cost", "median", "jaxde is lower in", "ms a step", "compiling, s"]
    show(f"{EPISODES} episodes", header, rows)


if __name__ == "__main__":
    main()

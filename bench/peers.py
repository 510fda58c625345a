"""The peers on the reference workload. Each gives its final values and its evaluations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.timing import rosenbrock

DIM, MEMBERS, GENERATIONS = 30, 100, 1000
LOW, HIGH = -5.0, 10.0  # the box of pygmo's Rosenbrock function
BOX = [(LOW, HIGH)] * DIM
EVALS = MEMBERS * (GENERATIONS + 1)


def pygmo_de(seed: int, function: str = "rosenbrock") -> float:
    import pygmo

    method = pygmo.de(GENERATIONS, F=0.5, CR=0.9, variant=7, ftol=0, xtol=0, seed=seed)
    population = pygmo.population(getattr(pygmo, function)(DIM), MEMBERS, seed=seed + 10_000)
    return pygmo.algorithm(method).evolve(population).champion_f[0]


def _scipy_style() -> dict[str, Any]:
    return {"strategy": "rand1bin", "mutation": 0.5, "recombination": 0.9, "updating": "deferred"}


def scipy_de(seed: int) -> float:
    from scipy.optimize import differential_evolution

    first = np.random.default_rng(seed).uniform(LOW, HIGH, (MEMBERS, DIM))
    options = {"tol": 0, "polish": False, "vectorized": True, "init": first, "rng": seed}
    return differential_evolution(
        rosenbrock, BOX, maxiter=GENERATIONS, **options, **_scipy_style()
    ).fun


def scipy_batched(fun: Any, box: Any, seed: int, **options: Any) -> float:
    """SciPy's own strategy on a function of rows of points."""
    from scipy.optimize import differential_evolution

    return differential_evolution(
        lambda x: fun(x.T), box, rng=seed, vectorized=True, updating="deferred", **options
    ).fun


def minion(name: str, fun: Any, box: Any, evals: int, seed: int) -> float:
    """One of minionpy's algorithms on a function of a list of points."""
    import minionpy

    options = {"convergence_tol": 0.0}
    return (
        minionpy.Minimizer(fun, box, x0=None, algo=name, maxevals=evals, seed=seed, options=options)
        .optimize()
        .fun
    )


def minion_rosenbrock(name: str, evals: int, seed: int) -> float:
    return minion(name, lambda points: rosenbrock(np.array(points).T).tolist(), BOX, evals, seed)


def evosax_de(key: jax.Array) -> jax.Array:
    from evosax.algorithms import DifferentialEvolution

    method = DifferentialEvolution(population_size=MEMBERS, solution=jnp.zeros(DIM))
    params = method.default_params.replace(
        elitism=False, crossover_rate=0.9, differential_weight=0.5
    )
    first, start, later = jax.random.split(key, 3)
    x = jax.random.uniform(first, (MEMBERS, DIM), minval=LOW, maxval=HIGH)

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask, tell = jax.random.split(key)
        x, state = method.ask(ask, state, params)
        return method.tell(tell, x, jax.vmap(rosenbrock)(x), state, params)[0], None

    state = method.init(start, x, jax.vmap(rosenbrock)(x), params)
    return jax.lax.scan(generation, state, jax.random.split(later, GENERATIONS))[0].best_fitness


MUTAX_MEMBERS = 3 * DIM  # its population is a multiple of the dimension


def mutax_de(key: jax.Array) -> jax.Array:
    import mutax

    solve = functools.partial(mutax.differential_evolution, **_scipy_style())
    return solve(
        rosenbrock, jnp.array(BOX), key=key, maxiter=GENERATIONS, popsize=3, tol=0, polish=False
    ).fun

"""The problems of ``bench.fronts``. "dtlz2/5" has five objectives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

_PLAIN = [*jaxde.problems.pareto_names(), "dtlz1/5", "dtlz2/5"]
_ROTATED = [f"rotated-{name}" for name in ("zdt1", "zdt2", "zdt3", "dtlz2", "dtlz7")]
_WFG = [f"wfg{number}/{count}" for count in (2, 3) for number in range(1, 10)]
_ODD = ["dtlz5/5", "dtlz7/5", "dtlz3/4", "minus-dtlz2/5", "minus-dtlz1/4", "towns/6", "road/5"]
SUITES = {
    "quality": [*_PLAIN, *_ROTATED, "welded-beam", "truss"],
    "others": [*_WFG, *(f"uf{number}" for number in (1, 2, 3, 4, 7, 8, 9))],
    "many": [*(f"wfg{number}/5" for number in range(1, 10)), *_ODD],
}


class Case(NamedTuple):
    """``fun`` and ``constraints`` are for jaxde; ``values`` and ``limits`` take NumPy's batches."""

    fun: Any
    values: Callable[[np.ndarray], np.ndarray]
    bounds: np.ndarray
    ideal: np.ndarray
    nadir: np.ndarray
    constraints: Any = None
    limits: Any = None


def _batches(fun: Any) -> Any:
    mapped = jax.jit(jax.vmap(fun))
    return lambda x: np.array(mapped(x))


def _in_jax(fun: Any, bounds: Any, ideal: Any, nadir: Any, rules: Any = None) -> Case:
    arrays = (np.array(a, float) for a in (bounds, ideal, nadir))
    return Case(fun, _batches(fun), *arrays, rules, rules and _batches(rules))


def _rotated(problem: Any) -> Any:
    """The variables that set the distance are turned about a point inside the box."""
    skip, rng = problem.objectives - 1, np.random.default_rng(0)
    n = len(problem.bounds) - skip
    turn, centre = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.uniform(0.3, 0.7, n)

    def fun(x: jax.Array) -> jax.Array:
        offset = turn @ (x[skip:] - centre)
        rest = 0.5 + offset if problem.name == "dtlz2" else jnp.abs(offset)
        return problem.objective(jnp.concatenate([x[:skip], rest]))

    return fun


def _beam(x: jax.Array) -> jax.Array:
    """Deb and Sundar's welded beam, 2006: its cost and its deflection."""
    h, length, t, b = x
    return jnp.stack(
        [1.10471 * h**2 * length + 0.04811 * t * b * (14 + length), 2.1952 / (t**3 * b)]
    )


def _beam_rules(x: jax.Array) -> jax.Array:
    h, length, t, b = x
    radius, direct = jnp.hypot(length, h + t) / 2, 6000 / (2**0.5 * h * length)
    polar = 2**0.5 * h * length * (length**2 / 12 + (h + t) ** 2 / 4)
    twist = 6000 * (14 + length / 2) * radius / polar
    shear = jnp.sqrt(direct**2 + twist**2 + length * direct * twist / radius)
    buckling = 64746.022 * (1 - 0.0282346 * t) * t * b**3
    return jnp.stack(
        [shear / 13600 - 1, 504000 / (t**2 * b) / 30000 - 1, h - b, 1 - buckling / 6000]
    )


def _truss(x: jax.Array) -> jax.Array:
    """The two-bar truss in Deb's book of 2001: its volume and its largest stress."""
    left, right = jnp.hypot(4, x[2]), jnp.hypot(1, x[2])
    stress = jnp.maximum(20 * left / x[0], 80 * right / x[1]) / x[2]
    return jnp.stack([x[0] * left + x[1] * right, stress])


def _distances(count: int, in_line: bool) -> Case:
    """To towns in a plane or along a road, of 10 dimensions. The front is their convex hull."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    towns = np.zeros((count, 10))
    towns[:, :2] = np.transpose([angles / 2] * 2 if in_line else [np.cos(angles), np.sin(angles)])
    widest = np.linalg.norm(towns[:, None] - towns[None], axis=2).max(axis=1)
    return _in_jax(lambda x: jnp.linalg.norm(x - towns, axis=1), [(-4, 6)] * 10, 0 * widest, widest)


def _negated(problem: Any) -> Case:
    """Ishibuchi and others, 2017. The front points the other way than the reference directions."""
    farthest = {"dtlz1": 551.2, "dtlz2": 3.5}[problem.name] * np.ones(problem.objectives)
    return _in_jax(lambda x: -problem.objective(x), problem.bounds, -farthest, 0 * farthest)


def _from_pygmo(name: str, count: int) -> Case:
    import pygmo

    if name.startswith("wfg"):
        problem = pygmo.problem(pygmo.wfg(int(name[3:]), 24, count, 4))
        nadir = 2.0 * np.arange(1, count + 1)
    else:
        problem = pygmo.problem(pygmo.cec2009(int(name[2:]), False, 30))
        nadir = np.ones(problem.get_nobj())

    def values(x: np.ndarray) -> np.ndarray:
        return np.array([*map(problem.fitness, x)])

    bounds = np.transpose(problem.get_bounds())
    return Case(jaxde.host(values, vectorized=True), values, bounds, 0 * nadir, nadir)


@functools.cache
def get(label: str) -> Case:
    name, _, count = label.removeprefix("rotated-").removeprefix("minus-").partition("/")
    if name.startswith(("wfg", "uf")):
        return _from_pygmo(name, int(count or 2))
    if name in ("towns", "road"):
        return _distances(int(count), in_line=name == "road")
    if name == "welded-beam":
        box = [(0.125, 5), (0.1, 10), (0.1, 10), (0.125, 5)]
        return _in_jax(_beam, box, (2.38, 0.00044), (36.4, 0.0158), _beam_rules)
    if name == "truss":
        box = [(1e-6, 0.01), (1e-6, 0.01), (1, 3)]
        return _in_jax(_truss, box, (0.004, 8433), (0.0514, 1e5), lambda x: _truss(x)[1:] / 1e5 - 1)
    problem: Any = jaxde.problems.get(name, objectives=int(count) if count else None)
    if label.startswith("minus"):
        return _negated(problem)
    if name == "dtlz5" and count:  # its front is not known, so the unit cube sets the scale
        return _in_jax(problem.objective, problem.bounds, [0] * int(count), [1] * int(count))
    fun = _rotated(problem) if label.startswith("rotated") else problem.objective
    known = problem.true_front(500)
    return _in_jax(fun, problem.bounds, known.min(axis=0), known.max(axis=0))

"""Seeded, generated programs with a search inside. An abort cannot be caught, so they run apart.

python -m tests.transformations FIRST STOP    runs those seeds with and without the kernels
"""

import json
import random
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxde
from jaxde.backend import compile
from tests.helpers import python

INPUTS = "seed", "args", "bounds", "x0", "target", "parameters"
ALGORITHMS = {"de": 60, "jde": 10, "jade": 5, "dn-dade": 5, "l-shade": 2, "nmside": 1, "auto": 2}
PARAMETERS = {"de": "F", "jde": "tau1", "jade": "c", "auto": "descent_share"}
TABLE = np.array([[3.0, 1, 2], [0, 5, 4]])
# Some give XLA a constant to fold, between operations that a kernel cannot hold.
OBJECTIVES = {
    "bowl": lambda x, c: jnp.sum((x - c) ** 2),
    "waves": lambda x, c: jnp.sum((x - c) ** 2 + jnp.cos(3 * x)),
    "no args": lambda x, c: jnp.sum((x - 1) ** 2),
    "no x": lambda x, c: c**2 + 1.0,
    "folded": lambda x, c: jnp.sum((x - c * (jnp.ones((2, 2)) @ jnp.eye(2))[0, 1]) ** 2),
    "sorted": lambda x, c: jnp.sum((jnp.sort(x) - c) ** 2) * jnp.sort(jnp.arange(3.0))[1],
    "empty": lambda x, c: jnp.sum((x - c) ** 2) + jnp.sum(x[:0] * np.zeros(0)),
    "loop": lambda x, c: lax.fori_loop(0, 2, lambda i, v: v + jnp.sum((x - c) ** 2), 0 * x[0]),
    "table": lambda x, c: jnp.sum((x - c) ** 2) + jax.jit(lambda: jnp.asarray(TABLE).max(0))()[0],
}


def nested(f):
    def outer(c):
        method = jaxde.algorithms.get("de", population=4)
        return jaxde.minimize(
            lambda z, c: f(c + z[0]), [(0.0, 0.1)], args=c, algorithm=method, max_evals=8
        ).fun

    return outer


def pair(c):
    return jnp.stack([c, c + 0.1])


TRANSFORMATIONS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda c: jax.vmap(f)(pair(c)).sum(),
    "scan": lambda f: lambda c: lax.scan(lambda s, c: (s + f(c), None), 0 * c, pair(c))[0],
    "map": lambda f: lambda c: lax.map(f, pair(c)).sum(),
    "cond": lambda f: lambda c: lax.cond(c > 0, f, lambda c: c, c),
    "grad": jax.grad,
    "nested": nested,
}
HOW_OFTEN = [4 if name == "vmap" else 1 for name in sorted(TRANSFORMATIONS)]


def drawn(seed):
    """The choices that make one program."""
    draw = random.Random(seed)
    depth = draw.choices([0, 1, 2, 3], [1, 6, 3, 1])[0]
    return {
        "door": draw.choices(["minimize", "solver", "fit"], [7, 2, 1])[0],
        "algorithm": draw.choices([*ALGORITHMS], [*ALGORITHMS.values()])[0],
        "around": draw.sample(sorted(TRANSFORMATIONS), depth, counts=HOW_OFTEN),
        "objective": draw.choice(sorted(OBJECTIVES)),
        "dim": draw.choice([1, 2, 2, 3, 11]),
        "x64": draw.random() < 0.5,
        "runs": draw.choice([None, None, 2]),
        "output": draw.choice(["fun", "fun", "x", "nfev"]),
        **{name: draw.choice(["traced", "constant", "unused"]) for name in INPUTS},
        "strategy": draw.choices([None, "cma-es", "cr-fm-nes", "pgpe"], [30, 1, 1, 1])[0],
        "chunk": draw.choice([None, None, None, 3]),
        "batched": draw.random() < 0.2,
    }


def program(case):
    """A function of one number, from which all that is traced derives."""
    dim, fun, name = (
        case["dim"],
        OBJECTIVES[case["objective"]],
        case["strategy"] or case["algorithm"],
    )
    if case["batched"]:
        fun = jaxde.batched(jax.vmap(fun, (0, None)))

    def search(c):
        def given(name, make, differentiable=False):
            traced = c if differentiable else lax.stop_gradient(c)
            return (
                None if case[name] == "unused" else make(traced if case[name] == "traced" else 0.5)
            )

        seed = given("seed", lambda c: jnp.int32(100 * c + 0.5))
        top, shift = given("bounds", lambda c: 4 + c, True), given("args", lambda c: c, True)
        value = given("parameters", lambda c: c)
        changes = {PARAMETERS[name]: value} if name in PARAMETERS and value is not None else {}
        box = [(-5.0, 5.0 if top is None else top)] * dim
        options = {
            "algorithm": jaxde.algorithms.get(name, population=8, **changes),
            "max_evals": 32,
            "chunk": case["chunk"],
            "x0": given("x0", lambda c: [c] * dim),
            "target": given("target", lambda c: c / 100),
        }
        seed, shift = 0 if seed is None else seed, 1.0 if shift is None else shift
        if case["door"] == "fit":
            t = np.linspace(0, 1, dim + 3)
            waves = np.cos(3 * np.arange(dim)[:, None] * t)
            found = jaxde.fit(lambda p, t: p @ waves, t, shift * t**2, box, seed=seed, **options)
            return found.params.sum() if case["output"] == "x" else found.rss
        if case["door"] == "solver":
            solver = jaxde.Solver(options.pop("algorithm"), box, **options)
            state = lax.fori_loop(0, 3, lambda _, s: solver.step(s, fun, shift), solver.init(seed))
            found = solver.result(state)
        else:
            found = jaxde.minimize(fun, box, args=shift, seed=seed, runs=case["runs"], **options)
        return jnp.sum(getattr(found, case["output"])).astype(c.dtype)

    for transformation in case["around"]:
        search = TRANSFORMATIONS[transformation](search)
    return search


def outcome(seed):
    """A number or an error, and whether jaxde compiled a program itself, which kernels need."""
    case, before = drawn(seed), compile._built.cache_info()
    with jax.enable_x64(case["x64"]):
        try:
            found = float(program(case)(jnp.asarray(0.4, float)))
        except Exception as error:
            found = f"{type(error).__name__}: {str(error)[:200]}"
    return found, compile._built.cache_info() != before


def outcomes(seeds, kernels, env):
    """The outcome of each, from fresh processes."""
    found = {}
    while left := [seed for seed in seeds if seed not in found][:100]:
        done = python("-m", __spec__.name, "each", *left, env={"JAXDE_KERNELS": kernels, **env})
        found |= dict(map(json.loads, done.stdout.splitlines()))
        if done.returncode and (lost := [seed for seed in left if seed not in found]):
            found[lost[0]] = f"the process ended with {done.returncode}: {done.stderr[:300]}", False
    return found


def faults(seeds, env=(), every=True):
    """Each program that fails, or gives another number without the kernels.

    Unless ``every``, only one in ten is repeated of those that cannot hold a kernel anyway.
    """
    on = outcomes(seeds, "1", dict(env))
    again = [seed for seed in seeds if every or on[seed][1] or seed % 10 == 0]
    off = on | outcomes(again, "0", dict(env))
    for seed in seeds:
        both = on[seed][0], off[seed][0]
        may_be_nan = "grad" in drawn(seed)["around"]  # few of these short searches reach a minimum
        if str in map(type, both) or not np.isclose(*both, 1e-3, 1e-3, may_be_nan):
            yield seed, drawn(seed), *both


if __name__ == "__main__":
    if sys.argv[1] == "each":
        for seed in map(int, sys.argv[2:]):
            print(json.dumps([seed, outcome(seed)]), flush=True)
    else:
        first, stop = map(int, sys.argv[1:])
        with tempfile.TemporaryDirectory() as folder:  # most programs are the same both times
            cache = {"JAX_COMPILATION_CACHE_DIR": folder}
            cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
            for start in range(first, stop, 100):
                found = list(faults(range(start, min(start + 100, stop)), cache, every=False))
                print(f"seeds from {start}: {len(found)} faults", *found, sep="\n", flush=True)

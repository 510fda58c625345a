"""The calls whose files and values are kept in ``tests/stored``."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

BOX, WIDE = [(-5, 5)] * 2, [(-5.12, 5.12)] * 2
NAMED = {
    "radius": (1, 5),
    "struts": jaxde.Integer(3, 8),
    "rate": jaxde.Real(1e-4, 10, log=True),
    "grade": jaxde.Choice([0.5, 2.0, 30.0]),
}


def rastrigin(x):
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def plain(x):
    return float(np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x))))


def design(p):
    return (p["radius"] - 2) ** 2 + (p["struts"] - 4.3) ** 2 + jnp.log(p["rate"] / p["grade"]) ** 2


def shaky(x, key):
    return rastrigin(x) + 0.1 * jax.random.normal(key)


def above_a_line(x):
    return 1.5 - x[0] - x[1]


def simulated(x):
    return plain(x), [above_a_line(x)]


def two_wells(x):
    return jnp.stack([jnp.sum(x**2), jnp.sum((x - 2) ** 2)])


def named_wells(x):
    return {"cost": float(np.sum(x**2)), "mass": float(np.sum((x - 2) ** 2))}


def line(p, t):
    return p["slope"] * t


# By file: the objective, the bounds and the options. Each was stopped before its 3,000 evaluations.
CHECKPOINTS = {
    "checkpoint-1": (rastrigin, BOX, {"algorithm": "jade", "runs": 2}),
    "auto-1": (rastrigin, WIDE, {"runs": 2}),
    "auto-host-1": (jaxde.host(plain), WIDE, {}),
    "rdex-1": (rastrigin, WIDE, {"algorithm": "rdex"}),
    "nmside-polish-1": (rastrigin, WIDE, {"algorithm": "nmside", "polish": True}),
    "host-float32-1": (jaxde.host(plain), WIDE, {"algorithm": "jde"}),
    "auto-2": (rastrigin, WIDE * 3, {"runs": 2}),
    "auto-named-2": (design, NAMED, {}),
    "auto-noisy-2": (shaky, WIDE, {"noisy": True}),
    "auto-constraints-2": (rastrigin, WIDE, {"constraints": above_a_line}),
    "auto-host-2": (jaxde.host(plain), WIDE, {}),
    "jde-host-constraints-2": (
        jaxde.host(simulated, with_constraints=True),
        WIDE,
        {"algorithm": "jde"},
    ),
    "jade-constraints-2": (rastrigin, WIDE, {"algorithm": "jade", "constraints": above_a_line}),
    "auto-wide-float32-2": (rastrigin, WIDE * 101, {}),
    "auto-wide-host-noisy-float32-2": (jaxde.host(plain), np.float32(WIDE * 101), {"noisy": True}),
    "jso-polish-float32-2": (rastrigin, WIDE, {"algorithm": "jso", "polish": True}),
    "auto-3": (rastrigin, WIDE * 3, {"runs": 2}),
    "auto-named-float32-3": (design, NAMED, {}),
    "auto-constraints-3": (rastrigin, WIDE, {"constraints": above_a_line}),
    "auto-host-3": (jaxde.host(plain), WIDE, {}),
    "auto-wide-float32-3": (rastrigin, WIDE * 101, {}),
    "auto-shared-noise-3": (shaky, WIDE, {"noisy": "shared"}),
    "cma-es-3": (rastrigin, WIDE * 3, {"algorithm": "cma-es"}),
    "cr-fm-nes-3": (rastrigin, WIDE * 3, {"algorithm": "cr-fm-nes"}),
    "pgpe-shared-noise-3": (shaky, WIDE * 3, {"algorithm": "pgpe", "noisy": "shared"}),
}

# Checkpoints of other calls, by file. Each takes the options that stop it or make it go on.
OTHER_CHECKPOINTS = {
    "small-budget-3": functools.partial(jaxde.minimize, jaxde.host(plain), WIDE, max_evals=120),
    "front-3": functools.partial(jaxde.pareto, two_wells, BOX, size=20, max_evals=3000),
    "front-host-3": functools.partial(
        jaxde.pareto, jaxde.host(named_wells), BOX, size=20, max_evals=3000
    ),
}

# Flax saved the state of each of these solvers after five steps on `rastrigin`.
SOLVERS = "auto", "auto-8-variables", "jde", "l-shade", "cma-es"


def solver(name):
    name, more, _ = name.partition("-8-variables")
    return jaxde.Solver(name, WIDE * (4 if more else 2), max_evals=3000)


RECIPE = {
    "heat": (20, 90),
    "dose": jaxde.Real(1e-3, 1, log=True),
    "layers": jaxde.Integer(1, 9),
    "salt": jaxde.Choice(["Na", "K", None]),
}


def waste(p):
    return (p["heat"] - 65) ** 2 / 100 + np.log10(p["dose"]) ** 2 + p["layers"] + (p["salt"] != "K")


def parameters(thing):
    found = [p for name, p in inspect.signature(thing).parameters.items() if name[0] != "_"]
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]

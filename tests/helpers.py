import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.backend import compile, kernels
from jaxde.core.fitness import Fitness, Population
from jaxde.core.protocol import Context
from jaxde.numerics.random import Stream, next_key
from jaxde.variables.bounds import make_domain

ROOT = Path(__file__).parents[1]
OPTIMISED = {"XLA_FLAGS": None, "JAX_DISABLE_MOST_OPTIMIZATIONS": None}  # as users' programs are
BOX = [(-5, 5)] * 2

DE = jaxde.algorithms.get("de", population=30)
needs_kernels = pytest.mark.skipif(not kernels.AVAILABLE, reason="no kernels")


def solve(fun, bounds=BOX, max_evals=3000, **options):
    """With one algorithm and size, so that tests share compiled programs."""
    return jaxde.minimize(fun, bounds, **{"algorithm": DE, "max_evals": max_evals, **options})


def forget():
    """Drop the programs that this process has compiled, as if it were a new one."""
    compile._built.cache_clear()


def sphere(x, centre=1.0):
    return ((x - centre) ** 2).sum()


def rastrigin(x):
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def stream(seed=0, dtype=np.float64):
    """The seed may be traced."""
    key = jnp.array([0x9E3779B9, 0x7F4A7C15], jnp.uint32)
    return Stream(next_key(key, jnp.asarray(seed)), dtype)


def members(x, values):
    return Population(jnp.asarray(x, float), Fitness(jnp.asarray(values, float)))


def random_members(n, dim, seed=0):
    rng = np.random.default_rng(seed)
    return members(rng.uniform(-1, 1, (n, dim)), rng.uniform(1, 2, n))


def one_hot(n):
    """Members at the unit vectors, best first: a mutant then shows its own coefficients."""
    return members(np.eye(n), np.arange(n))


def context(dim, t=0.0, generation=0, seed=0, best=None):
    space = jax.tree.map(jnp.asarray, make_domain([(-100, 100)] * dim).space)
    t, generation = jnp.asarray(t, float), jnp.asarray(generation)
    return Context(stream(seed), space, t, generation, 0, 10**6, best, None)


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


class Recorder:
    """A vectorized host function that keeps all that it is given and returns."""

    def __init__(self, fun):
        self.fun, self.x, self.values = fun, [], []

    def __call__(self, x, *args):
        values = self.fun(x, *args)
        self.x += list(x)
        self.values += list(values)
        return values


def python(*arguments, start=subprocess.run, env=None, **options):
    """Run Python on this checkout."""
    env = {**os.environ, "PYTHONPATH": str(ROOT), **(env or {})}
    env = {name: value for name, value in env.items() if value is not None}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return start([sys.executable, *map(str, arguments)], text=True, env=env, **pipes, **options)


def cases(values, slow):
    """Parameters of a test, some of which are left to `-m slow`."""
    return [pytest.param(value, marks=[pytest.mark.slow] * (value in slow)) for value in values]

"""An edit to a user's algorithm is always seen, and the same code compiles nothing."""

import sys
import types

import jax
import numpy as np
import pytest

import jaxde
from jaxde.api.options import Options
from jaxde.api.setup import setup
from jaxde.backend.settings import Settings
from tests.helpers import BOX, assert_same, forget, solve, sphere

MINE = """
import math, typing
import jax, jax.numpy as jnp, numpy as np
import jaxde
from jaxde.operators import mutate

GAIN = 0.5

class State(typing.NamedTuple):
    population: jaxde.Population
    wins: jax.Array

def pull(x):
    return GAIN * x

def scaled(factor):
    return lambda x: factor * x

shrink = scaled(0.75)

class Base(jaxde.Algorithm):
    def tell(self, state, trials, notes, ctx):
        won = trials.fitness < state.population.fitness
        return State(state.population.accept(trials, won), state.wins + won.sum())

class Mine(Base):
    F: float = 0.5
    reach = 2

    def init(self, population, ctx):
        return State(population, jnp.int32(0))

    def ask(self, state, ctx, nudge=1):
        x = mutate("rand/1", ctx.rng, state.population, self.F) + nudge / self.reach / math.pi
        return jaxde.Batch(0.5 + shrink(jax.lax.map(pull, jnp.sin(x))))
"""


@pytest.fixture
def mine(monkeypatch):
    """Makes that algorithm, as a notebook's cell would, with one piece of its text replaced."""

    def made(old="", new=""):
        assert old in MINE
        monkeypatch.setitem(sys.modules, "cell", cell := types.ModuleType("cell"))
        exec(MINE.replace(old, new), vars(cell))
        return cell.Mine(population=30)

    return made


def code(method):
    return setup(sphere, BOX, Options(algorithm=method), Settings.current()).job.code


def test_each_edit_gives_another_key(mine):
    method = mine()
    names, keys = method.ask.__globals__, [code(method), code(method)]
    names["GAIN"] = 0.25  # a global, in a function of which JAX holds a trace
    keys.append(code(method))
    names["shrink"] = names["scaled"](0.5)
    keys.append(code(method))
    type(method).reach = 3
    keys.append(code(method))
    for edit in ("jnp.sin", "jnp.cos"), ("fitness < state", "fitness <= state"):
        keys.append(code(mine(*edit)))
    assert keys[0] == keys[1] and len(set(keys)) == len(keys) - 1


def test_one_with_a_large_array_is_known_to_hold_data(mine):
    assert code(mine("GAIN * x", "x * jnp.asarray(np.ones(100))[:2]")).holds_data
    assert not code(mine()).holds_data


WAYS = {
    "eager": lambda method: solve(sphere, algorithm=method, max_evals=90).population,
    "vmap": lambda method: jax.vmap(
        lambda seed: solve(sphere, algorithm=method, max_evals=90, seed=seed).population
    )(np.zeros(1, int)),
    "solver": lambda method: (own := jaxde.Solver(method, BOX)).ask(own.step(own.init(), sphere))[
        0
    ],
}


@pytest.mark.parametrize("way", WAYS)
def test_an_edit_between_two_calls_is_seen(mine, way, compilations):
    method, search = mine(), WAYS[way]
    first, before = search(method), len(compilations)
    if way == "eager":
        forget()  # it is on the disk too
    assert_same(search(method), first)
    assert len(compilations) == before
    method.ask.__globals__["GAIN"] = 0.0  # then every trial is the same point
    assert (np.asarray(search(method)) == 0.5).any() and not (np.asarray(first) == 0.5).any()

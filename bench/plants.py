"""Systems to control. A plan for either has 60 numbers, each from -1 to 1."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Plant(NamedTuple):
    step: Callable[[Array, Array], tuple[Array, Array]]  # from a state and an input: next, cost
    start: Callable[[Array], Array]  # the first state, from a key
    plan: tuple[int, int]  # steps, and inputs in each
    periods: int

    def cost(self, plan: Array, state: Array) -> Array:
        return jax.lax.scan(self.step, state, plan)[1].sum()


def _cart(state: Array, push: Array) -> tuple[Array, Array]:
    """A pole that hangs from a cart, and is to stand upright over the middle of a short rail."""
    place, speed, angle, turn = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    drive = (10 * push[0] + 0.05 * turn**2 * sin) / 1.1
    swing = (9.8 * sin - cos * drive) / (0.5 * (4 / 3 - cos**2 / 11))
    speed, turn = speed + 0.03 * (drive - swing * cos / 22), turn + 0.03 * swing
    cost = 2 * (1 - cos) + place**2 + 0.02 * (speed**2 + turn**2) + 0.1 * push[0] ** 2
    return jnp.stack([place + 0.03 * speed, speed, angle + 0.03 * turn, turn]), cost


def _car(state: Array, inputs: Array) -> tuple[Array, Array]:
    """A car that is to park at (10, 0), beyond three round posts."""
    x, y, heading, speed = state
    speed += 0.2 * inputs[0]
    heading += 0.1 * speed * 0.7 * inputs[1]
    x, y = x + 0.1 * speed * jnp.cos(heading), y + 0.1 * speed * jnp.sin(heading)
    hits = sum((x - a) ** 2 + (y - b) ** 2 < 1 for a, b in [(3, 0.2), (6, -1.3), (7, 1.2)])
    cost = 0.3 * jnp.hypot(x - 10, y) + 20 * hits + 0.2 * jnp.sum(inputs**2)
    return jnp.stack([x, y, heading, speed]), cost


def _near(*state: float) -> Callable[[Array], Array]:
    return lambda key: jnp.array(state) + 0.3 * jax.random.normal(key, (len(state),))


PLANTS = {
    "cart and pole": Plant(_cart, _near(0, 0, jnp.pi, 0), (60, 1), 150),
    "car among posts": Plant(_car, _near(0.0, 0, 0, 0), (30, 2), 100),
}

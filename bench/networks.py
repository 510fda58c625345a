"""Problems with hundreds to thousands of variables and no useful gradient.

Each is a function of a flat vector, made from a seed. Those with noise take a key too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Task(NamedTuple):
    fun: Callable[..., Array]
    x0: np.ndarray
    scale: float
    evals: int
    score: Callable[[Array], Array] | None = None  # the true value, if `fun` is noisy


SHAPES: dict[str, Callable[[Array], Array]] = {
    "sphere": lambda z: z @ z,
    "ellipsoid": lambda z: 100 ** jnp.linspace(0, 1, len(z)) @ z**2,
    "kinked": lambda z: jnp.abs(z).sum(),
    "ridge": lambda z: z[0] ** 2 + 10 * jnp.linalg.norm(z[1:]),
    "stepped": lambda z: jnp.sum(jnp.round(4 * z) ** 2),
    "rastrigin": lambda z: jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z)),
    "ackley": lambda z: (
        20 * (1 - jnp.exp(-jnp.sqrt(jnp.mean(z**2))))
        + jnp.e
        - jnp.exp(jnp.mean(jnp.cos(10 * jnp.pi * z)))
    ),
}


def function(name: str, seed: int, dim: int = 1000) -> Task:
    """One of the shapes, rotated, with its minimum of 0 about one scale away in each variable."""
    random = np.random.default_rng(seed)
    rotation = jnp.asarray(np.linalg.qr(random.normal(size=(dim, dim)))[0])
    centre = random.normal(size=dim)
    return Task(lambda x: SHAPES[name]((x - centre) @ rotation), np.zeros(dim), 1.0, 100_000)


def _network(sizes: list[int], seed: int) -> tuple[Callable[[Array, Array], Array], np.ndarray]:
    """A tanh network, and its usual first weights."""
    random, shapes = np.random.default_rng(seed), list(zip(sizes, sizes[1:], strict=False))
    parts = [np.append(random.normal(size=a * b) / a**0.5, np.zeros(b)) for a, b in shapes]
    ends = np.cumsum([len(part) for part in parts])[:-1]

    def apply(x: Array, inputs: Array) -> Array:
        for layer, (part, (a, b)) in enumerate(zip(jnp.split(x, ends), shapes, strict=True)):
            inputs = (jnp.tanh(inputs) if layer else inputs) @ part[:-b].reshape(a, b) + part[-b:]
        return inputs

    return apply, np.concatenate(parts)


def _labelled(kind: str, seed: int, count: int) -> tuple[Array, Array, list[int]]:
    random = np.random.default_rng(seed)
    if kind == "spirals":
        labels, turn = random.integers(3, size=count), random.uniform(0.1, 1, count)
        angle = 4 * turn + 2 * np.pi * labels / 3 + random.normal(0, 0.15, count)
        points, sizes = 2 * turn[:, None] * np.c_[np.cos(angle), np.sin(angle)], [2, 24, 24, 3]
    else:
        points, sizes = random.normal(size=(count, 32)), [32, 48, 6]
        labels = np.argmax(
            np.tanh(points @ random.normal(size=(32, 12)) / 5) @ random.normal(size=(12, 6)), 1
        )
    return jnp.asarray(points), jnp.asarray(labels), sizes


def accuracy(kind: str, seed: int) -> Task:
    """The share of 256 points that a classifier gets wrong."""
    points, labels, sizes = _labelled(kind, seed, 256)
    apply, x0 = _network(sizes, seed)
    return Task(lambda x: jnp.mean(apply(x, points).argmax(1) != labels), x0, 0.1, 12_800)


def minibatch(kind: str, seed: int) -> Task:
    """Its cross-entropy on 32 points of 2,048."""
    points, labels, sizes = _labelled(kind, seed, 2048)
    apply, x0 = _network(sizes, seed)

    def loss(x: Array, some: Array) -> Array:
        logs = jax.nn.log_softmax(apply(x, points[some]))
        return -jnp.take_along_axis(logs, labels[some, None], 1).mean()

    def fun(x: Array, key: Array) -> Array:
        return loss(x, jax.random.randint(key, (32,), 0, len(labels)))

    return Task(fun, x0, 0.1, 12_800, lambda x: loss(x, jnp.arange(len(labels))))


def control(kind: str, seed: int) -> Task:
    """The mean cost of swinging up a pendulum, or a pole on a cart, with three pushes to choose."""
    apply, x0 = _network([3, 16, 16, 3] if kind == "pendulum" else [5, 48, 3], seed)

    def pendulum(x: Array, state: Array) -> tuple[Array, Array]:
        angle, speed = state[:2]
        push = apply(x, jnp.array([jnp.cos(angle), jnp.sin(angle), speed / 4])).argmax() - 1
        speed += 0.05 * (15 * jnp.sin(angle) + 6 * push)
        return state.at[:2].set([angle + 0.05 * speed, speed]), 1 - jnp.cos(angle)

    def cart(x: Array, state: Array) -> tuple[Array, Array]:
        angle, speed, place, pace = state
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push = 10.0 * (apply(x, jnp.array([cos, sin, speed / 4, place, pace / 2])).argmax() - 1)
        speed, pace = speed + 0.04 * 1.5 * (9.8 * sin - cos * push), pace + 0.04 * push
        cost = 1 - cos + 0.1 * jnp.minimum(place**2, 10)
        return jnp.array([angle + 0.04 * speed, speed, place + 0.04 * pace, pace]), cost

    def episode(x: Array, angle: Array) -> Array:
        step = pendulum if kind == "pendulum" else cart
        return lax.scan(lambda s, _: step(x, s), jnp.zeros(4).at[0].set(angle), length=100)[
            1
        ].mean()

    angles = jnp.array([2.2, 3.1, 4.0])
    return Task(lambda x: jax.vmap(episode, (None, 0))(x, angles).mean(), x0, 0.1, 12_800)


TASKS: dict[str, Callable[[int], Task]] = {
    **{name: lambda seed, name=name: function(name, seed) for name in SHAPES},
    **{kind: lambda seed, kind=kind: control(kind, seed) for kind in ("pendulum", "cart")},
    **{
        f"{make.__name__}-{kind}": lambda seed, make=make, kind=kind: make(kind, seed)
        for make in (accuracy, minibatch)
        for kind in ("spirals", "teacher")
    },
}

"""Tuning training runs that are written in JAX, on a small budget, beside random points.

python -m bench.tuning --evals 60
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxde
from bench.timing import show

_RANDOM = np.random.default_rng(0)
_X, _TEACHER = _RANDOM.normal(size=(640, 3)), _RANDOM.normal(size=(3, 2))
_Y = np.sin(_X @ _TEACHER).sum(axis=1) + 0.1 * _RANDOM.normal(size=len(_X))
_FIRST = [_RANDOM.normal(size=shape) / shape[0] ** 0.5 for shape in ((3, 8), (8, 8), (8,))]
_BATCHES, _VALIDATION = _RANDOM.integers(512, size=(400, 8)), slice(512, None)


def _loss(weights: list[jax.Array], x: Any, y: Any) -> jax.Array:
    hidden = jax.nn.relu(jnp.tanh(x @ weights[0]) @ weights[1])
    return jnp.mean((hidden @ weights[2] - y) ** 2)


def _trained(optimizer: optax.GradientTransformation, scale: jax.Array) -> jax.Array:
    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        weights, state = carry
        updates, state = optimizer.update(jax.grad(_loss)(weights, *batch), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    weights, batches = [scale * jnp.asarray(a) for a in _FIRST], (_X[_BATCHES], _Y[_BATCHES])
    (weights, _), _ = jax.lax.scan(step, (weights, optimizer.init(weights)), batches)
    return _loss(weights, _X[_VALIDATION], _Y[_VALIDATION])


def sgd(x: jax.Array) -> jax.Array:
    """The validation loss, from the logarithms of four settings."""
    rate, friction, decay, scale = 10**x
    steps = optax.chain(optax.add_decayed_weights(decay), optax.sgd(rate, 1 - friction))
    return _trained(steps, scale)


def adam(x: jax.Array) -> jax.Array:
    """The same from six."""
    rate, first, second, decay, scale, end = 10**x
    rates = optax.cosine_decay_schedule(rate, len(_BATCHES), end)
    return _trained(optax.adamw(rates, 1 - first, 1 - second, weight_decay=decay), scale)


PROBLEMS = {
    sgd: [(-4, 0.5), (-2.5, 0), (-6, 0), (-2, 1)],
    adam: [(-4, 0), (-2, 0), (-4, -0.5), (-4, 1), (-2, 1), (-3, 0)],
}


def ways(fun: Callable[..., Any], box: Any, evals: int) -> dict[str, Callable[[int], Any]]:
    search = functools.partial(jaxde.minimize, bounds=box, max_evals=evals)
    low, high = np.transpose(box)
    host, many = jaxde.host(jax.jit(fun)), jax.jit(jax.vmap(fun))
    return {
        "JAX": lambda seed: search(fun, seed=seed).fun,
        "inside jit": jax.jit(lambda seed: search(fun, seed=seed).fun),
        "as a host": lambda seed: search(host, seed=seed).fun,
        "random points": lambda seed: np.nanmin(
            many(np.random.default_rng(seed).uniform(low, high, (evals, len(box))))
        ),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evals", type=int, default=60)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 30], metavar=("FIRST", "END"))
    options, rows = parser.parse_args(), []
    for fun, box in PROBLEMS.items():
        found = ways(fun, box, options.evals)
        values = [[float(way(seed)) for seed in range(*options.seeds)] for way in found.values()]
        rows.append([fun.__name__, *(f"{np.median(a):.3f}" for a in values)])
    show(f"The median loss after {options.evals} evaluations", ["", *found], rows)

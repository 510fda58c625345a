"""Fit a thousand noisy damped oscillations under one ``vmap``."""

import jax
import jax.numpy as jnp

import jaxde

BOUNDS = [(0.5, 2.0), (0.1, 1.0), (1.0, 8.0)]  # amplitude, damping, frequency


def curve(p: jax.Array) -> jax.Array:
    t = jnp.linspace(0, 4, 24)
    return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t)


def squares(p: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum((curve(p) - y) ** 2)


def fit(y: jax.Array, key: jax.Array) -> jax.Array:
    method = jaxde.algorithms.get("de", population=20)
    return jaxde.minimize(squares, BOUNDS, args=(y,), seed=key, algorithm=method, max_evals=1500).x


def main() -> float:
    draw, noise, search = jax.random.split(jax.random.key(0), 3)
    low, high = jnp.array(BOUNDS).T
    truth = jax.random.uniform(draw, (1000, 3), minval=low, maxval=high)
    data = jax.vmap(curve)(truth) + 0.01 * jax.random.normal(noise, (1000, 24))

    fitted = jax.jit(jax.vmap(fit))(data, jax.random.split(search, 1000))

    share = float(jnp.mean(jnp.abs(fitted - truth).max(axis=1) < 0.1))
    print(f"{share:.1%} of 1,000 fits recover every parameter to within 0.1")
    return share


if __name__ == "__main__":
    main()

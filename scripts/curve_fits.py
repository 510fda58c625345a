"""Fit a thousand noisy damped oscillations under one ``vmap``."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

BOUNDS = [(0.5, 2.0), (0.1, 1.0), (1.0, 8.0)]  # amplitude, damping, frequency
TIMES = np.linspace(0, 4, 24)


def curve(p: jax.Array, t: jax.Array) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t)


def fit(y: jax.Array, key: jax.Array) -> jax.Array:
    return jaxde.fit(curve, TIMES, y, BOUNDS, seed=key).params


def main() -> float:
    draw, noise, search = jax.random.split(jax.random.key(0), 3)
    low, high = jnp.array(BOUNDS).T
    truth = jax.random.uniform(draw, (1000, 3), minval=low, maxval=high)
    data = jax.vmap(curve, (0, None))(truth, TIMES) + 0.01 * jax.random.normal(noise, (1000, 24))

    fitted = jax.jit(jax.vmap(fit))(data, jax.random.split(search, 1000))

    share = float(jnp.mean(jnp.abs(fitted - truth).max(axis=1) < 0.1))
    print(f"{share:.1%} of 1,000 fits recover every parameter to within 0.1")
    return share


if __name__ == "__main__":
    main()

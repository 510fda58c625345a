"""Swing a weak pendulum up and hold it, with a small network whose weights are a pytree."""

import jax
import jax.numpy as jnp

import jaxde

Policy = dict[str, jax.Array]
STEPS, SECONDS = 160, 0.05


def angles(policy: Policy) -> jax.Array:
    """The pendulum's angle from upright over time. It starts hanging down."""

    def step(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        angle, speed = state
        seen = jnp.array([jnp.cos(angle), jnp.sin(angle), speed / 4])
        torque = 2 * jnp.tanh(policy["out"] @ jnp.tanh(policy["hidden"] @ seen + policy["bias"]))
        speed += SECONDS * (15 * jnp.sin(angle) + 3 * torque)  # gravity outweighs the motor
        return jnp.array([angle + SECONDS * speed, speed]), angle

    return jax.lax.scan(step, jnp.array([jnp.pi, 0.0]), length=STEPS)[1]


def cost(policy: Policy) -> jax.Array:
    return jnp.mean(1 - jnp.cos(angles(policy)))


def main() -> float:
    reach = {"hidden": jnp.full((4, 3), 4.0), "bias": jnp.full(4, 2.0), "out": jnp.full(4, 4.0)}
    bounds = jaxde.Bounds(jax.tree.map(jnp.negative, reach), reach)
    result = jaxde.minimize(cost, bounds, algorithm="jade", max_evals=8000, runs=8).best()
    height = float(jnp.cos(angles(result.x))[-20:].min())
    print(f"cost {result.fun:.3f}; height in the last second {height:.3f}, where 1 is upright")
    return height


if __name__ == "__main__":
    main()

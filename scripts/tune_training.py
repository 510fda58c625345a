"""Tune the hyperparameters of an optax training loop. The whole population trains at once."""

import jax
import jax.numpy as jnp
import optax

import jaxde

Weights = dict[str, jax.Array]
Data = tuple[jax.Array, jax.Array]


def loss(weights: Weights, data: Data) -> jax.Array:
    x, y = data
    return jnp.mean(
        (jnp.tanh(x[:, None] * weights["in"] + weights["bias"]) @ weights["out"] - y) ** 2
    )


def validation_loss(
    setting: dict[str, jax.Array], weights: Weights, train: Data, held_out: Data
) -> jax.Array:
    optimizer = optax.adamw(
        10 ** setting["log_rate"], b1=setting["b1"], weight_decay=10 ** setting["log_decay"]
    )

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        weights, state = carry
        updates, state = optimizer.update(jax.grad(loss)(weights, train), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    (weights, _), _ = jax.lax.scan(step, (weights, optimizer.init(weights)), length=150)
    return loss(weights, held_out)


def main() -> tuple[float, float]:
    keys = jax.random.split(jax.random.key(0), 5)
    x = jax.random.uniform(keys[0], (96,), minval=-2, maxval=2)
    y = jnp.sin(3 * x) + 0.05 * jax.random.normal(keys[1], x.shape)
    weights = {
        name: jax.random.normal(key, (12,))
        for name, key in zip(("in", "bias", "out"), keys[2:], strict=True)
    }
    args = weights, (x[:64], y[:64]), (x[64:], y[64:])

    bounds = jaxde.Bounds(
        {"log_rate": -4, "b1": 0.5, "log_decay": -6}, {"log_rate": 0, "b1": 0.99, "log_decay": -1}
    )
    method = jaxde.algorithms.get("jade", population=16)
    result = jaxde.minimize(
        validation_loss, bounds, args=args, algorithm=method, max_generations=12
    )

    usual = validation_loss({"log_rate": -2.0, "b1": 0.9, "log_decay": -4.0}, *args)
    print(f"validation loss: {usual:.4f} with the usual setting, {result.fun:.4f} tuned")
    print({name: round(float(value), 3) for name, value in result.x.items()})
    return float(usual), float(result.fun)


if __name__ == "__main__":
    main()

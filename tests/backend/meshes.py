"""Run as a script, on four simulated devices: an algorithm under each way of using a mesh."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P

import jaxde


def bowl(x, c):
    return 3 * jnp.sum((x - c) ** 2) + jax.nn.relu(x[0] - 9)


def main(name, brief=False):
    def solve(c, fun=bowl, **options):
        return jaxde.minimize(
            fun, [(-5, 5)] * 2, args=(c,), algorithm=name, max_evals=600, **options
        ).x[..., 0]

    def check(found, expected):
        np.testing.assert_allclose(found, expected, atol=2e-3)

    def mapped(fun):
        return jax.shard_map(fun, mesh=mesh, in_specs=P("i"), out_specs=P("i"))

    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    mesh = jax.make_mesh((2, 2), ("i", "j"))
    centres = jax.device_put(jnp.arange(4.0), jax.NamedSharding(mesh, P("i")))
    expected = [solve(float(c)) for c in range(4)]
    check(jax.jit(mapped(jax.vmap(solve)))(centres), expected)
    with jax.set_mesh(mesh):
        check(solve(1.0) + jnp.zeros(()), expected[1])
        check(jax.vmap(solve)(centres), expected)
    if brief:
        return
    check(mapped(jax.vmap(solve))(centres), expected)
    check(jax.vmap(solve)(centres), expected)
    check(
        jax.jit(mapped(lambda c: solve(1.0, seed=c[0].astype(int))[None]))(centres)[0:2],
        [expected[1], solve(1.0, seed=2)],
    )
    check(jax.jit(jax.grad(lambda c: mapped(jax.vmap(solve))(c).sum()))(centres), np.ones(4))
    solver = jaxde.Solver(name, [(-5, 5)] * 2, max_evals=600)

    def stepped(c):
        state = solver.init(c.astype(int) * 0)
        return solver.result(
            jax.lax.fori_loop(0, 9, lambda _, s: solver.step(s, bowl, c), state)
        ).x[0]

    check(jax.jit(mapped(jax.vmap(stepped)))(centres), expected)
    with jax.set_mesh(mesh):
        check(jax.jit(solve)(1.0), expected[1])
        check(jax.jit(jax.vmap(lambda c: solve(c, runs=2, batching="vmap")[0]))(centres), expected)
        check(jax.vmap(lambda c: solve(0.0, lambda x, _: bowl(x, c)))(centres), expected)
        check(solve(jnp.ones(2), runs=3)[0], expected[1])
        check(solve(centres, lambda x, c: bowl(x, c.sum() / 6)), expected[1])
        check(
            jax.jit(lambda data: solve(data, lambda x, c: bowl(x, c.sum() / 6)))(centres),
            expected[1],
        )
        check(solve(1.0, jaxde.host(lambda x, c: 3 * np.sum((x - c) ** 2))), expected[1])
        check(stepped(jnp.ones(())), expected[1])
        # A function with a `jit` of its own gets the very point.
        inner = jax.jit(bowl)
        check(jax.vmap(lambda c: solve(c, lambda x, c: inner(x, c)))(centres), expected)

        def ends(c):
            pair = lambda x: (jnp.linalg.norm(x), bowl(x, c))  # noqa: E731
            return jaxde.pareto(pair, [(-5, 5)] * 2, size=12, max_evals=3000).x[-1, 0]

        np.testing.assert_allclose(jax.vmap(ends)(centres), np.arange(4), atol=0.05)


if __name__ == "__main__":
    main(*sys.argv[1:])

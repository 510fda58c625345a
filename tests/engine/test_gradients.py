"""Derivatives of the optimum, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.helpers import BOX, cases, sphere

A = np.array([[2.0, 1.0], [1.0, 3.0]])


def quadratic(x, b):
    return x @ A @ x / 2 - b @ x


@jax.jit
def derivatives(b, top):
    def solve(b, top):
        result = jaxde.minimize(quadratic, [(-5, top), (-5, 5)], args=(b,), algorithm="de")
        return result.fun, result.x

    return jax.jacrev(solve, (0, 1))(b, top)


def test_an_interior_optimum():
    b = jnp.array([1.0, 2.0])
    (dfun, dfun_dtop), (dx, dx_dtop) = derivatives(b, 5.0)
    np.testing.assert_allclose(dfun, -np.linalg.solve(A, b), atol=1e-6)
    np.testing.assert_allclose(dx, np.linalg.inv(A))
    assert dfun_dtop == 0 and (dx_dtop == 0).all()


def test_an_active_bound_is_held_and_followed():
    (dfun, dfun_dtop), (dx, dx_dtop) = derivatives(jnp.array([1.0, 2.0]), -1.0)  # x = (-1, 1)
    np.testing.assert_allclose(dfun, [1, -1], atol=1e-6)
    np.testing.assert_allclose(dx, [[0, 0], [0, 1 / 3]], atol=1e-12)
    np.testing.assert_allclose([dfun_dtop, *dx_dtop], [-2, 1, -1 / 3], atol=1e-6)


@pytest.mark.slow
def test_through_auto_a_closure_and_integers():
    def outer(c):
        return jaxde.minimize(
            lambda x: sphere(x, c), BOX, integers=[True, False], max_evals=2000
        ).x.sum()

    assert jax.grad(outer)(1.2) == pytest.approx(1)


@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (jaxde.host(sphere), {}, "jaxde.host"),
        (sphere, {"constraints": jaxde.host(lambda x, c: x[0])}, "jaxde.host"),
    ],
)
def test_where_there_is_no_gradient(fun, options, words):
    with pytest.raises(TypeError, match=words):
        jax.grad(lambda c: jaxde.minimize(fun, BOX, args=(c,), algorithm="de", **options).fun)(1.0)


@pytest.mark.parametrize("derive", cases([jax.jacfwd, jax.jacrev], slow=[jax.jacfwd]))
def test_what_is_constant_or_held_spoils_nothing(derive):
    t = np.array([0.0, 1.0, 4.0])

    def fun(x, t, c):
        return jnp.sum((x[0] * jnp.sqrt(t) - c * t) ** 2) + jnp.sqrt(x[1]) + (x[2] - 9) ** 2

    def solve(c, top):
        box = [(-5, 5), (0, 1), (0, top)]
        method = jaxde.algorithms.get("de", repair="clip")
        found = jaxde.minimize(fun, box, args=(t, c), algorithm=method)
        return jnp.append(found.x, found.fun)

    along_c, along_top = derive(solve, (0, 1))(1.0, 2.0)
    np.testing.assert_allclose(along_c, [9 / 5, 0, 0, 2 * (17 - 81 / 5)], atol=1e-6)
    np.testing.assert_allclose(along_top, [0, 0, 1, -14], atol=1e-6)


def with_slope(factor):
    same = jax.custom_jvp(lambda c: c)
    same.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
    return same


@pytest.mark.slow
def test_each_objective_has_its_own_rule_beside_a_loop():
    def slope(factor):
        def fun(x, c):
            x = jax.lax.while_loop(lambda x: x[0] > 9, lambda x: x / 2, x)
            return sphere(x, with_slope(factor)(c))

        return jax.jacfwd(lambda c: jaxde.minimize(fun, BOX, args=c, algorithm="de").x[0])(1.0)

    assert [slope(1.0), slope(2.0)] == pytest.approx([1, 2])


@pytest.mark.slow
def test_and_its_own_second_derivative():
    def slope(factor):
        square = jax.custom_jvp(jnp.square)
        square.defjvp(lambda x, dx: (x[0] ** 2, 2 * with_slope(factor)(x[0]) * dx[0]))

        def solve(c):
            return jaxde.minimize(lambda x: square(x[0]) - 2 * c * x[0], BOX, algorithm="de").x[0]

        return jax.grad(solve)(1.0)

    assert [slope(1.0), slope(2.0)] == pytest.approx([1, 0.5])

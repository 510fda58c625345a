"""Derivatives of the optimum with respect to ``args`` and bounds. The search itself has none.

What is constant or held must not spoil the rest, as ``sqrt`` at 0 would with 0 times infinity. So
constants get no tangent at all, and slopes are taken in reverse, where a NaN stays in its entry.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxde.backend.settings import shielded
from jaxde.core.space import Space
from jaxde.evaluate.evaluator import Evaluator


def _value(x: Array, evaluator: Evaluator) -> Array:
    return evaluator.replace(fast_math=False).values(x[None])[0]


def _along_x(fun: Callable[..., Array]) -> Callable[[Array, Evaluator], Array]:
    def derivative(x: Array, evaluator: Evaluator) -> Array:
        return (jax.jacrev if evaluator.differentiable() else jax.jacfwd)(fun)(x, evaluator)

    return derivative


_slope = _along_x(_value)
_hessian = _along_x(_slope)


def _along_data(fun: Callable[..., Array], x: Array, evaluator: Evaluator, moved: Any) -> Array:
    """The change of ``fun(x, evaluator)`` with those of its arrays that move."""
    structure: Any
    leaves, structure = jax.tree.flatten(evaluator)
    tangents = dict(enumerate(jax.tree.leaves(moved)))
    tangents = {i: a for i, a in tangents.items() if not isinstance(a, SymbolicZero)}

    def changed(some: dict[int, Array]) -> Array:
        return fun(x, structure.unflatten([some.get(i, a) for i, a in enumerate(leaves)]))

    return jax.jvp(changed, ({i: leaves[i] for i in tangents},), (tangents,))[1]


def _require_smooth(evaluator: Evaluator) -> None:
    for broken, cause in [
        (evaluator.objectives, "several objectives"),
        (evaluator.on_host, "a jaxde.host function, which JAX cannot differentiate"),
        (evaluator.constraints, "constraints; write them as a penalty, or as bounds"),
        (evaluator.noisy, "a noisy problem"),
        (not evaluator.gradient, "gradient=False"),
    ]:
        if broken:
            raise TypeError(
                f"A search has no gradient with {cause}. "
                "To treat its result as a constant, pass args through jax.lax.stop_gradient"
            )


def _held(x: Array, evaluator: Evaluator, space: Space, moved: Space) -> tuple[Array, Array]:
    """Which variables a bound or integrality holds, and how they move with the bounds."""
    slope = _slope(x, evaluator)
    # A search ends near a bound, not on it. The bound is active if the slope persists up to it.
    below = jnp.where(jnp.isnan(slope), x - space.lower < space.upper - x, slope > 0)
    edge = jnp.where(below, space.lower, space.upper)
    close = jnp.abs(x - edge) <= 1e-3 * space.width
    beyond = _slope(jnp.where(close, edge, x), evaluator)
    active = (close & ~(slope * beyond <= 0)) | (space.lower == space.upper)
    integral = jnp.asarray(False if space.integers is None else space.integers)
    lower, upper = (0 if isinstance(a, SymbolicZero) else a for a in (moved.lower, moved.upper))
    dx = jnp.where(active & ~integral, jnp.where(below, lower, upper), 0)
    return active | integral, dx.astype(x.dtype)


@jax.custom_jvp
def _minimum(value: Array, x: Array, evaluator: Evaluator, space: Space) -> Array:
    return value


@shielded()
def _envelope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, x, evaluator, space = primals
    _require_smooth(evaluator)
    _, dx = _held(x, evaluator, space, tangents[3])
    pushed = jnp.sum(jnp.nan_to_num(_slope(x, evaluator)) * dx)
    return value, pushed + _along_data(_value, x, evaluator, tangents[2])


@jax.custom_jvp
def _minimiser(x: Array, evaluator: Evaluator, space: Space) -> Array:
    return x


@shielded()
def _implicit(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The slope of the free variables stays zero: ``f_xx dx + f_xθ dθ = 0``."""
    x, evaluator, space = primals
    _require_smooth(evaluator)
    (held, dx), hessian = _held(x, evaluator, space, tangents[2]), _hessian(x, evaluator)
    pushed = jnp.sum(jnp.nan_to_num(hessian) * dx[None], axis=1)
    pushed = jnp.where(held, 0, pushed + _along_data(_slope, x, evaluator, tangents[1]))
    hessian = jnp.where(held[:, None] | held[None], 0, hessian)
    # Scaled to a unit diagonal, so that only truly flat directions count as singular.
    diagonal = jnp.abs(jnp.diag(hessian))
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
    inverse = jnp.linalg.pinv(scale[:, None] * hessian * scale[None], hermitian=True)
    return x, dx - scale * jnp.matmul(inverse, scale * pushed, precision="highest")


_minimum.defjvp(_envelope, symbolic_zeros=True)
_minimiser.defjvp(_implicit, symbolic_zeros=True)


def _attach(value: Array, x: Array, evaluator: Evaluator, space: Space) -> tuple[Array, Array]:
    def one(value: Array, x: Array) -> tuple[Array, Array]:
        return _minimum(value, x, evaluator, space), _minimiser(x, evaluator, space)

    return (jax.vmap(one) if value.ndim else one)(value, x)


_attach_shared = jax.jit(_attach)


def attach(value: Array, x: Array, evaluator: Evaluator, space: Space) -> tuple[Array, Array]:
    """The minimum and the minimiser of one run or of several, made differentiable."""
    if evaluator.fun is not None and evaluator.fun.program.has_own_rules:
        return _attach(value, x, evaluator.replace(fun=evaluator.fun.with_own_rules()), space)
    return _attach_shared(value, x, evaluator, space)

"""Derivatives of the optimum with respect to ``args`` and bounds. The search itself has none."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.settings import shielded
from jaxde.core.space import Space
from jaxde.objective.objective import Objective


def _value(x: Array, objective: Objective) -> Array:
    return objective.replace(fast_math=False).values(x[None])[0]


def _require_smooth(objective: Objective) -> None:
    for broken, cause in [
        (objective.on_host, "a jaxde.host function, which JAX cannot differentiate"),
        (objective.constraints, "constraints; write them as a penalty, or as bounds"),
        (objective.noisy, "a noisy problem"),
    ]:
        if broken:
            raise TypeError(
                f"jaxde.minimize has no gradient with {cause}. "
                "To treat its result as a constant, pass args through jax.lax.stop_gradient"
            )


def _held(x: Array, objective: Objective, space: Space, moved: Space) -> tuple[Array, Array]:
    """Which variables a bound or integrality holds, and how they move with the bounds."""
    slope = jax.jacfwd(_value)(x, objective)
    # A search ends near a bound, not on it. The bound is active if the slope persists up to it.
    near = 1e-3 * space.width
    edge = jnp.where(slope > 0, space.lower, space.upper)
    close = jnp.abs(x - edge) <= near
    beyond = jax.jacfwd(_value)(jnp.where(close, edge, x), objective)
    active = (close & (slope * beyond > 0)) | (space.lower == space.upper)
    whole = False if space.integers is None else space.integers
    follows = active & ~jnp.asarray(whole)
    return active | whole, jnp.where(follows, jnp.where(slope > 0, moved.lower, moved.upper), 0)


@jax.custom_jvp
def _minimum(value: Array, x: Array, objective: Objective, space: Space) -> Array:
    return value


@_minimum.defjvp
@shielded()
def _envelope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, x, objective, space = primals
    _require_smooth(objective)
    _, dx = _held(x, objective, space, tangents[3])
    return value, jax.jvp(_value, (x, objective), (dx, tangents[2]))[1]


@jax.custom_jvp
def _minimiser(x: Array, objective: Objective, space: Space) -> Array:
    return x


@_minimiser.defjvp
@shielded()
def _implicit(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The slope of the free variables stays zero: ``f_xx dx + f_xθ dθ = 0``."""
    x, objective, space = primals
    _require_smooth(objective)
    held, dx = _held(x, objective, space, tangents[2])
    slope = jax.jacfwd(_value)
    pushed = jnp.where(held, 0, jax.jvp(slope, (x, objective), (dx, tangents[1]))[1])
    hessian = jnp.where(held[:, None] | held[None], 0, jax.jacfwd(slope)(x, objective))
    # Scaled to a unit diagonal, so that only truly flat directions count as singular.
    diagonal = jnp.abs(jnp.diag(hessian))
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
    inverse = jnp.linalg.pinv(scale[:, None] * hessian * scale[None], hermitian=True)
    return x, dx - scale * jnp.matmul(inverse, scale * pushed, precision="highest")


def attach(value: Array, x: Array, objective: Objective, space: Space) -> tuple[Array, Array]:
    """One run's minimum and minimiser, made differentiable."""
    return _minimum(value, x, objective, space), _minimiser(x, objective, space)

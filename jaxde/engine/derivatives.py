"""Derivatives of the optimum with respect to data, limits and bounds. The search itself has none.

They follow from the conditions for a minimum, which go on holding as the data move: the active
constraints stay met, and along them the Lagrangian's slope stays zero.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxde.backend.settings import shielded
from jaxde.core import capacity
from jaxde.core.space import Space
from jaxde.engine.lagrangian import Expansion, along_x, lagrangian, residuals
from jaxde.engine.optimality import integers, minimum_near, parted, widths
from jaxde.evaluate.evaluator import Evaluator


def _moving(tangents: Any) -> dict[int, Array]:
    """By their places among the leaves. Constants get none, since a slope may be infinite there."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {i: a for i, a in leaves if not isinstance(a, SymbolicZero)}


def _along_data(fun: Callable[[Evaluator], Any], evaluator: Evaluator, moved: Any) -> Any:
    """The change of ``fun(evaluator)`` with those of its arrays that move."""
    structure: Any
    (leaves, structure), tangents = jax.tree.flatten(evaluator), _moving(moved)

    def changed(some: dict[int, Array]) -> Any:
        return fun(structure.unflatten([some.get(i, a) for i, a in enumerate(leaves)]))

    return jax.jvp(changed, ({i: leaves[i] for i in tangents},), (tangents,))[1]


def _require_smooth(evaluator: Evaluator, space: Space) -> None:
    most = capacity.MOST_DIFFERENTIATED
    for broken, cause in [
        (evaluator.objectives, "several objectives"),
        (evaluator.on_host, "a jaxde.host function, which JAX cannot differentiate"),
        (evaluator.noisy, "a noisy problem"),
        (not evaluator.gradient, "gradient=False"),
        (space.dim > most, f"over {most:,} variables, since it needs their Hessian"),
    ]:
        if broken:
            raise TypeError(
                f"A search has no gradient with {cause}. "
                "To treat its result as a constant, pass args through jax.lax.stop_gradient"
            )


def _spoilt(is_sound: Array, tangents: Any, like: Array) -> Array:
    """Zeros where the rule is sound, and else NaN. That reaches all the data in reverse too.

    There, only an output that is used gives NaN: a failed run must not spoil the best one.
    """
    total = sum((a.sum().astype(like.dtype) for a in _moving(tangents).values()), like)
    return lax.custom_linear_solve(
        lambda a: a,
        total,
        solve=lambda _, a: jnp.where(is_sound, jnp.zeros_like(a), jnp.nan),
        transpose_solve=lambda _, a: jnp.where(is_sound | (a == 0), jnp.zeros_like(a), jnp.nan),
    )


@jax.custom_jvp
def _optimum(value: Array, x: Array, evaluator: Evaluator, space: Space) -> tuple[Array, Array]:
    return value, x


@shielded()
def _rule(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (*_, evaluator, space), (*_, data, box) = primals, tangents
    _require_smooth(evaluator, space)
    value, found = _optimum(*primals)  # so that a second derivative sees the point move
    step, walls, is_smooth = minimum_near(found, evaluator, space)
    (held, above, active), x = parted(walls, space), found + step
    here = Expansion.at(x, evaluator, held, active, widths(space))
    inverse = jnp.linalg.pinv(here.curvature, hermitian=True)
    is_smooth &= jnp.isfinite(inverse).all()
    here, inverse = jax.tree.map(lambda a: jnp.where(is_smooth, a, 0), (here, inverse))

    def conditions(evaluator: Evaluator) -> tuple[Array, ...]:
        given = x, evaluator, here.multipliers, active
        return lagrangian(*given), along_x(lagrangian)(*given), residuals(x, evaluator)

    rise, tilt, shift = _along_data(conditions, evaluator, data)
    lower, upper = (0 if isinstance(a, SymbolicZero) else a for a in (box.lower, box.upper))
    pushed = jnp.where(held & ~integers(space), jnp.where(above, upper, lower), jnp.zeros_like(x))
    rise += jnp.nan_to_num(here.slope(active, here.multipliers)) @ pushed
    dx, axes = here.onto(active, pushed, shift), here.scale[:, None] * here.along
    dx -= axes @ (inverse @ (jnp.where(held, 0, tilt + here.hessian @ dx) @ axes))
    moved = data, box.lower, box.upper
    rise += _spoilt(is_smooth, moved, jnp.zeros_like(rise))
    dx += _spoilt(is_smooth | integers(space), moved, jnp.zeros_like(dx))
    return (value, found), (rise, dx)


_optimum.defjvp(_rule, symbolic_zeros=True)


def _attach(value: Array, x: Array, evaluator: Evaluator, space: Space) -> tuple[Array, Array]:
    each = jax.vmap(_optimum, (0, 0, None, None)) if value.ndim else _optimum
    return each(value, x, evaluator, space)


_attach_shared = jax.jit(_attach)


def attach(value: Array, x: Array, evaluator: Evaluator, space: Space) -> tuple[Array, Array]:
    """The minimum and the minimiser of one run or of several, made differentiable."""
    if not any(program.has_own_rules for program in evaluator.programs):
        return _attach_shared(value, x, evaluator, space)
    own = evaluator.replace(
        fun=evaluator.fun and evaluator.fun.with_own_rules(),
        constraints=tuple((fun.with_own_rules(), limits) for fun, limits in evaluator.constraints),
    )
    return _attach(value, x, own, space)

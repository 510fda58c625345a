"""From the search's best point to the least squares, and their covariance."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.space import Space
from jaxde.evaluate.traced.function import Traced
from jaxde.fitting.data import Data
from jaxde.fitting.residuals import by_differences, probed
from jaxde.local import levenberg_marquardt
from jaxde.local.levenberg_marquardt import Point

_DIGITS = 1e-4  # the relative error from which rounding is said to limit a result


def in_python(going: Callable[[Any], Array], step: Callable[[Any], Any], state: Any) -> Any:
    """``lax.while_loop``, for steps that call a host function."""
    while going(state):
        state = step(state)
    return state


def refined(
    probe: Callable[[Array], Point],
    loop: Callable[..., Any],
    steps: int,
    exact: bool,
    x: Array,
    space: Space,
    coarse: Array,
    parameters: Array,
    given: Data,
) -> tuple[Array, ...]:
    """The point, its residuals, the covariance, and whether rounding limits them."""
    free, eps = ~coarse & (space.lower < space.upper), float(jnp.finfo(x.dtype).eps)
    point = levenberg_marquardt.refined(probe, x, (space.lower, space.upper), free, steps, loop)
    near = 10 * eps * jnp.abs(point.x)
    inside = (point.x - space.lower > near) & (space.upper - point.x > near)
    covariance, condition = levenberg_marquardt.covariance(
        point.jacobian, free & inside, eps if exact else eps ** (2 / 3)
    )
    rss = jnp.sum(point.residuals**2)
    if given.sigma is None:
        spare = (given.count(jnp) - parameters).astype(rss.dtype)
        covariance = jnp.where(
            jnp.isfinite(covariance),
            covariance * jnp.where(spare > 0, rss / spare, jnp.inf),
            covariance,
        )
    size = jnp.sum(given.residuals(0, jnp) ** 2)
    limited = (
        (eps**2 * size > _DIGITS**2 * rss)
        | (eps * condition > _DIGITS)
        | jnp.isinf(covariance).any()
    )
    return point.x, point.residuals, covariance, limited & (x.dtype == np.float32)


@functools.partial(jax.jit, static_argnames=("steps", "exact"))
def refined_traced(
    traced: Traced, steps: int, exact: bool, x: Array, space: Space, coarse: Array, *rest: Any
) -> tuple[Array, ...]:
    """The same for a JAX model, as one program."""
    probe = probed(traced) if exact else by_differences(traced, space, coarse)
    return refined(probe, lax.while_loop, steps, exact, x, space, coarse, *rest)

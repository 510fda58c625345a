"""``fit``: a global search for the least squares, then Levenberg–Marquardt and standard errors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core import checks, data, variables
from jaxde.core.bounds import Domain, make_domain
from jaxde.core.data import Data
from jaxde.core.fitted import LIMITED, Fit
from jaxde.core.inputs import materialised
from jaxde.core.settings import shielded
from jaxde.core.space import Space
from jaxde.core.struct import is_traced
from jaxde.minimize import is_widened, minimize
from jaxde.numerics import least_squares
from jaxde.objective.assembly import Assembly
from jaxde.objective.host import Host
from jaxde.objective.residuals import (
    HostResiduals,
    by_differences,
    probed,
    residuals_of,
    squares_of,
)
from jaxde.objective.signature import Same
from jaxde.request import as_args

_STEPS, _HOST_STEPS = 5000, 200  # of Levenberg–Marquardt
_DIGITS = 1e-4  # the relative error from which rounding is said to limit a result


def fit(
    model: Callable[..., Any], x: Any, y: Any, bounds: Any, *, sigma: Any = None, **options: Any
) -> Fit:
    """Fit a model to data by least squares, with no starting guess, and give standard errors.

    ``minimize`` searches the box for the lowest sum of ``((model(params, x) - y) / sigma)**2``.
    Steps with the residuals' Jacobian then finish; they are not counted against the budget. The
    call is pure, so it works under ``jit`` and ``vmap``.

    Args:
        model: ``model(params, x)`` gives the values at all of ``x``, shaped like ``y``. It is
            written with ``jax.numpy``, or is a ``jaxde.host`` function.
        x: a list, an array or a pandas column. A tuple or dict of these, or a data frame, which
            becomes a dict, holds several variables.
        y: the measurements. A complex one counts as its two parts, and NaN marks a missing one.
        bounds: as for ``minimize``. ``params`` has their structure.
        sigma: the standard deviation of each measurement, or one for all; positive. Without it,
            the scatter of the residuals gives the scale of the errors.
        **options: those of ``minimize``, such as ``seed``, ``max_evals`` or ``args``, which the
            model gets after ``x``. With ``constraints`` the search's own answer stands.

    Returns:
        The parameters with their errors, the residuals, and a ``plot`` method.

    >>> x = np.linspace(0, 4, 30)
    >>> y = 3 * np.exp(-0.7 * x) + 0.01 * np.cos(40 * x)
    >>> decay = lambda p, x: p["height"] * jnp.exp(-p["rate"] * x)
    >>> found = jaxde.fit(decay, x, y, {"height": (0, 100), "rate": (0, 10)})
    >>> round(float(found.params["rate"]), 2), round(float(found.stderr["rate"]), 3)
    (0.7, 0.002)
    """
    if options.get("noisy") or getattr(model, "with_constraints", False):
        raise ValueError(
            "fit needs a model that gives exact values, and nothing else: drop noisy and "
            "with_constraints"
        )
    bounds, args = materialised(bounds), as_args(options.get("args", ()))
    options = {k: materialised(v) if k != "args" else v for k, v in options.items()}
    wide = is_widened(model, (x, y, sigma, bounds, options))
    with shielded(x64=wide):
        domain = make_domain(bounds, options.get("integers"), options.get("x0"))
        fixed = domain.written[0] == domain.written[1]
        given = data.checked(x, y, sigma, int(np.sum(~fixed)))
    squares, more = squares_of(model, given)
    result = minimize(squares, bounds, **{**options, "args": (*more, *args)})
    steps = 0 if options.get("constraints") else _HOST_STEPS if isinstance(model, Host) else _STEPS
    with shielded(x64=wide) as theirs:
        start = _flat(domain, result.best().x)
        coarse = domain.structure.marks(lambda kind: kind.whole) | fixed
        if domain.space.integers is not None:
            coarse = coarse | domain.space.integers
        inputs = lax.stop_gradient(
            (start, domain.space, coarse, np.sum(~fixed), given._replace(x=None))
        )
        if isinstance(model, Host):
            with HostResiduals(model, domain.structure, given, args, theirs) as rows:
                loop = lax.while_loop if is_traced(start) else _in_python
                found = _finish(
                    by_differences(rows, domain.space, coarse), loop, steps, False, *inputs
                )
        else:
            assembly = Assembly(domain.structure, domain.space.dtype, theirs)
            traced = assembly.trace("model", residuals_of(model, given, jnp), args)
            found = _finish_traced(jax.tree.map(lax.stop_gradient, traced), steps, *inputs)
        # The search's own derivative, with respect to the data, holds here too.
        flat = found[0] + (start - lax.stop_gradient(start)) if is_traced(start) else found[0]
        answer = _assembled(model, domain, given, args, result, flat, *found[1:], wide)
    if not is_traced(answer.limited) and answer.limited:
        checks.warn(LIMITED)
    return answer


def _flat(domain: Domain, params: Any) -> Array:
    structure, space = domain.structure, domain.space
    leaves = (
        variables.encoded(structure.tree, structure.kinds, params)
        if structure.kinds
        else jax.tree.leaves(params)
    )
    x = jnp.concatenate([jnp.ravel(jnp.asarray(leaf, space.dtype)) for leaf in leaves])
    return x + lax.stop_gradient(jnp.clip(x, space.lower, space.upper) - x)


def _in_python(going: Any, step: Any, state: Any) -> Any:
    while going(state):
        state = step(state)
    return state


def _finish(
    probe: Any,
    loop: Any,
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
    point = least_squares.refined(probe, x, (space.lower, space.upper), free, steps, loop)
    near = 10 * eps * jnp.abs(point.x)
    inside = (point.x - space.lower > near) & (space.upper - point.x > near)
    covariance, condition = least_squares.covariance(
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


@functools.partial(jax.jit, static_argnames="steps")
def _finish_traced(
    traced: Any, steps: int, x: Array, space: Space, coarse: Array, *rest: Any
) -> Any:
    exact = traced.program.differentiable
    probe = probed(traced) if exact else by_differences(traced, space, coarse)
    return _finish(probe, lax.while_loop, steps, exact, x, space, coarse, *rest)


def _assembled(model: Any, domain: Domain, given: Data, args: Any, result: Any, *found: Any) -> Fit:
    flat, residuals, covariance, limited, wide = found
    structure, xp = domain.structure, np if wide else jnp
    flat, residuals, covariance, limited = map(xp.asarray, (flat, residuals, covariance, limited))
    # A variable that is searched by magnitude has the errors of its logarithm so far.
    logs = structure.marks(lambda kind: kind.log)
    units = xp.exp(xp.where(logs, flat, 0))
    covariance = covariance * units[:, None] * units[None]
    plain = getattr(given.x, "shape", None) == (given.y.size,) and given.x.dtype.kind in "iuf"
    return Fit(
        structure.shown(flat),
        structure.each(xp.sqrt(xp.diag(covariance))),
        covariance,
        given.shaped(residuals, xp),
        xp.sum(residuals**2),
        result,
        limited,
        given._replace(x=given.x if plain else None),
        Same(None if args else model),
    )

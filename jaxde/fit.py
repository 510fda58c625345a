"""``fit``: a global search for the least squares, then Levenberg–Marquardt and standard errors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.backend.identity import Same
from jaxde.backend.settings import shielded
from jaxde.backend.tracing import is_traced
from jaxde.core import checks
from jaxde.core.inputs import materialised
from jaxde.core.types import BoundsLike, PyTree
from jaxde.evaluate.assembly import Assembly
from jaxde.evaluate.host.function import Host
from jaxde.evaluate.traced.batched import Batched
from jaxde.evaluate.traced.tracer import Form
from jaxde.fitting import data
from jaxde.fitting.data import Data
from jaxde.fitting.refinement import in_python, refined, refined_traced
from jaxde.fitting.residuals import HostResiduals, by_differences, residuals_of, squares_of
from jaxde.fitting.result import LIMITED, Fit
from jaxde.minimize import is_widened, minimize
from jaxde.request import as_args
from jaxde.variables import kinds
from jaxde.variables.bounds import Domain
from jaxde.variables.modules import Template
from jaxde.variables.start import domain_around

_STEPS, _HOST_STEPS = 5000, 200  # of Levenberg–Marquardt


def fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    bounds: BoundsLike,
    *,
    sigma: Any = None,
    **options: Any,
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
    plain = not (isinstance(model, Batched) or getattr(model, "with_constraints", False))
    if options.get("noisy") or options.get("has_aux") or not plain:
        raise ValueError(
            "fit needs a model that gives exact values for one set of parameters, and nothing "
            "else: drop noisy, has_aux, batched and with_constraints"
        )
    bounds, args = materialised(bounds), as_args(options.get("args", ()))
    options = {k: materialised(v) if k != "args" else v for k, v in options.items()}
    wide = is_widened(model, (x, y, sigma, bounds, options))
    with shielded(x64=wide):
        domain = domain_around(bounds, *map(options.get, ("integers", "x0", "scale")))
        fixed = domain.written[0] == domain.written[1]
        given = data.checked(x, y, sigma, int(np.sum(~fixed)))
    squares, more = squares_of(model, given)
    result = minimize(squares, bounds, **{**options, "args": (*more, *args)})
    steps = 0 if options.get("constraints") else _HOST_STEPS if isinstance(model, Host) else _STEPS
    with shielded(x64=wide) as theirs:
        start = _flat(domain, result.best().x)
        coarse = domain.structure.marks(lambda kind: kind.integral) | fixed
        if domain.space.integers is not None:
            coarse = coarse | domain.space.integers
        inputs = lax.stop_gradient(
            (start, domain.space, coarse, np.sum(~fixed), given._replace(x=None))
        )
        if isinstance(model, Host):
            with HostResiduals(model, domain.structure, given, args, theirs) as rows:
                loop = lax.while_loop if is_traced(start) else in_python
                found = refined(
                    by_differences(rows, domain.space, coarse), loop, steps, False, *inputs
                )
        else:
            assembly = Assembly(domain, theirs)
            form = Form(gradient=bool(options.get("gradient", True)))
            traced = assembly.trace("model", residuals_of(model, given, jnp), args, form)
            exact = form.gradient and traced.program.differentiable
            found = refined_traced(jax.tree.map(lax.stop_gradient, traced), steps, exact, *inputs)
        # The search's own derivative, with respect to the data, holds here too.
        flat = found[0] + (start - lax.stop_gradient(start)) if is_traced(start) else found[0]
        answer = _assembled(model, domain, given, args, result, flat, *found[1:], wide)
    if not is_traced(answer.limited) and answer.limited:
        checks.warn(LIMITED)
    return answer


def _flat(domain: Domain, params: PyTree) -> Array:
    structure, space = domain.structure, domain.space
    if isinstance(structure.tree, Template):
        params = structure.tree.searched(params)
    leaves = (
        kinds.encoded(structure.tree, structure.kinds, params)
        if structure.kinds
        else jax.tree.leaves(params)
    )
    x = jnp.concatenate([jnp.ravel(jnp.asarray(leaf, space.dtype)) for leaf in leaves])
    return x + lax.stop_gradient(jnp.clip(x, space.lower, space.upper) - x)


def _assembled(
    model: Callable[..., Any],
    domain: Domain,
    given: Data,
    args: tuple[Any, ...],
    result: Any,
    *found: Any,
) -> Fit:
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

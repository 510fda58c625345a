"""``fit``: the best parameters of a model anywhere in a box, with their standard errors."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.api.call import is_widened, solve
from jaxde.api.minimize import minimize
from jaxde.api.options import Options
from jaxde.backend.processes import refuse_fork
from jaxde.backend.settings import shielded
from jaxde.backend.tracing import is_traced, is_transformed
from jaxde.core import arrays, checks
from jaxde.core.inputs import materialised
from jaxde.core.pytrees import leaves_in_order
from jaxde.core.result import Result, Status
from jaxde.core.seeds import as_seed, run_keys, run_keys_on_host
from jaxde.core.types import BoundsLike, PyTree
from jaxde.engine import derivatives
from jaxde.evaluate.assembly import Assembly
from jaxde.evaluate.host.function import Host
from jaxde.evaluate.traced.batched import Batched
from jaxde.evaluate.traced.tracer import Form
from jaxde.fitting import data
from jaxde.fitting.cautions import LIMITED
from jaxde.fitting.losses import LOSSES, Target
from jaxde.fitting.models import HostModel, Model
from jaxde.fitting.outcome import outcome
from jaxde.fitting.result import Fit
from jaxde.fitting.scouting import Scouted
from jaxde.planning.choice import is_default
from jaxde.variables import named
from jaxde.variables.bounds import Domain
from jaxde.variables.modules import Template
from jaxde.variables.start import domain_around

# Options that say how to search, if they are given. The default's descents then give way.
_SEARCHING = "runs max_evals max_generations target tol max_time callback checkpoint width chunk"


def fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    bounds: BoundsLike,
    *,
    sigma: Any = None,
    loss: str = "linear",
    **options: Any,
) -> Fit:
    """Fit a model to data, with no starting guess, and give standard errors.

    It descends from the best of some random points. If the descents disagree, or the residuals do
    not look like noise, ``minimize`` searches the whole box. The call is pure, so it works under
    ``jit`` and ``vmap``.

    Args:
        model: ``model(params, x)`` gives the values at all of ``x``, shaped like ``y``. It is
            written with ``jax.numpy``, or is a ``jaxde.host`` function.
        x: a list, an array or a pandas column. A tuple or dict of these, or a data frame, which
            becomes a dict, holds several variables. A point with a NaN here is left out.
        y: the measurements. A complex one counts as its two parts, and NaN marks a missing one.
            A dict holds several data sets, and the model returns the same keys.
        bounds: as for ``minimize``. ``params`` has their structure.
        sigma: the standard deviation of each measurement, or one for all, or a dict like ``y``.
            Without it, the scatter of the residuals gives the scale of the errors.
        loss: "linear" for least squares. "soft_l1", "huber" and "cauchy" resist outliers, on the
            scale of ``sigma`` or else of the residuals' median size. "poisson" is for counts.
        **options: those of ``minimize``. The model gets ``args`` after ``x``. With one that says
            how to search, such as ``algorithm`` or ``max_evals``, ``minimize`` does just that, and
            a few steps that are not counted then finish. With ``constraints`` its answer stands.

    Returns:
        The parameters with their errors, the residuals, and methods for bands and plots.

    >>> x = np.linspace(0, 4, 30)
    >>> y = 3 * np.exp(-0.7 * x) + 0.01 * np.cos(40 * x)
    >>> decay = lambda p, x: p["height"] * jnp.exp(-p["rate"] * x)
    >>> found = jaxde.fit(decay, x, y, {"height": (0, 100), "rate": (0, 10)})
    >>> round(float(found.params["rate"]), 2), round(float(found.stderr["rate"]), 3)
    (0.7, 0.002)
    """
    refuse_fork()
    if not callable(model):
        raise TypeError(f"the model must be a function, model(params, x), not {model!r}")
    if unknown := options.keys() - inspect.signature(minimize).parameters.keys():
        raise TypeError(f"fit() got an unexpected keyword argument {min(unknown)!r}")
    chosen = Options(**options)
    plain = not (isinstance(model, Batched) or getattr(model, "with_constraints", False))
    if chosen.noisy or chosen.has_aux or not plain:
        raise ValueError(
            "fit needs a model that gives exact values for one set of parameters, and nothing "
            "else: drop noisy, has_aux, batched and with_constraints"
        )
    loss, bounds = checks.known("loss", loss, LOSSES), materialised(bounds)
    wide = is_widened(model, (x, y, sigma, bounds, vars(chosen)))
    with shielded(x64=wide, on_host=isinstance(model, Host)) as theirs:
        domain = domain_around(bounds, chosen.integers, chosen.x0, chosen.scale)
        fixed = domain.written[0] == domain.written[1]
        given = data.checked(x, y, sigma, loss == "poisson", count := int(np.sum(~fixed)))
        kind = HostModel if isinstance(model, Host) else Model
        bound = kind(model, given, chosen.args, domain, theirs)
        reads = bound.prepare(chosen.gradient, chosen.fast_math)
        traced = is_transformed((reads, leaves_in_order((given, vars(chosen))), domain.space))
        with np.errstate(all="ignore"):
            xp = jnp if is_traced(leaves_in_order(given)) else np
            target = Target.of(given, loss, count, domain.space.dtype, xp)
        with contextlib.closing(bound):
            found = _fitted(bound, target, fixed, bounds, chosen, jnp if traced else np)
        if traced:
            return found
        return _for_user(found, domain, wide)


def _for_user(found: Fit, domain: Domain, wide: bool) -> Fit:
    """The fit with the arrays that ``minimize`` too would give, after any warnings."""
    texts = [LIMITED] * bool(found.limited) + found._cautions._replace(constrained=False).texts()
    for text in texts:
        checks.warn(text)
    if wide and domain.space.dtype == np.float64:
        return found
    has_options = bool(domain.unordered.any())
    kept = {"result": arrays.on_device(found.result, has_options), "_args": found._args}
    kept |= {"params": found.params} if has_options else {}
    return arrays.placed(found.replace(**dict.fromkeys(kept))).replace(**kept)


def _fitted(
    model: Model,
    target: Target,
    fixed: np.ndarray,
    bounds: BoundsLike,
    options: Options,
    xp: Any,
) -> Fit:
    domain, discrete = model.domain, model.domain.structure.marks(lambda kind: kind.integral)
    if domain.space.integers is not None:  # it may be traced
        discrete = discrete | domain.space.integers
    held = fixed | discrete
    if is_traced(discrete) or discrete.any() or _says_how_to_search(options):
        result = _search(model, _in_users_units(target), bounds, options)
        xp = jnp if is_traced(result) else xp  # a constraint may close over a traced value
    else:
        result = _by_default(model, target, held, bounds, options, xp)
    constrained = bool(options.constraints)
    start = _flat(domain, result.best().x, xp)
    found = model.stage(0 if constrained else model.most_steps, target, held, start)
    fit = outcome(model, target, held, found, result, constrained, xp)
    if xp is np:
        return fit
    # The derivative of the parameters with respect to the data is that of a minimiser.
    fun, args = model.objective(target.replace(unit=found.unit))
    assembly, form = Assembly(domain, model.settings), Form(gradient=options.gradient)
    evaluator = assembly.evaluator(fun, args, options.constraints, model.args, form=form)
    cost, x = derivatives.attach(jnp.zeros_like(fit.rss), found.x, evaluator, domain.space)
    x = jnp.where(fit._cautions.failed & ~held, jnp.nan, x)
    rss = fit.rss + (0 if target.is_robust else cost * found.unit * found.unit)
    return fit.replace(params=domain.structure.shown(x), rss=rss)


def _says_how_to_search(options: Options) -> bool:
    """Whether the user has asked for a certain search, rather than for the fit's own."""
    is_limited = any(getattr(options, name) is not None for name in _SEARCHING.split())
    has_extras = bool(options.constraints) or options.polish or options.history or options.log
    return is_limited or has_extras or not is_default(options.algorithm)


def _search(
    model: Model, target: Target, bounds: BoundsLike, options: Options, wanted: Any = True
) -> Result:
    """The global search for the lowest loss. Its result is in NumPy unless it is traced."""
    fun, args = model.objective(target)
    with model.settings.applied():
        result = solve(fun, bounds, options.replace(args=args), wanted=wanted)
    return result if is_traced(result) else jax.device_get(result)


def _in_users_units(target: Target) -> Target:
    """The target in units in which a search's values, and its ``target``, are sums of squares."""
    return target if target.is_robust else target.replace(unit=np.ones((), target.y.dtype))


def _by_default(
    model: Model,
    target: Target,
    held: Any,
    bounds: BoundsLike,
    options: Options,
    xp: Any,
) -> Result:
    """Descents, and then the global search if they leave any doubt."""
    domain, seed = model.domain, as_seed(options.seed)
    key = (run_keys_on_host if xp is np else run_keys)(seed, xp.zeros(1, np.uint32))[0]
    found: Scouted = model.stage(None, target, held, key, domain.starts)
    counter, shown = jax.dtypes.canonicalize_dtype(np.int64), domain.structure.unflatten
    x, cost, nfev, nit = found.x, found.cost, found.nfev.astype(counter), found.nit.astype(counter)
    status, members = xp.asarray(Status.CONVERGED, np.int32), shown(found.members)
    if xp is jnp or found.doubt:
        model.close()
        search = _search(model, target, bounds, options, wanted=found.doubt > 0)
        better = (found.doubt > 0) & (search.fun < cost)
        x, cost = (
            xp.where(better, _flat(domain, search.x, xp), x),
            xp.where(better, search.fun, cost),
        )
        status = xp.where(found.doubt > 0, search.status, status)
        nfev, nit = nfev + search.nfev, nit + search.nit
    value = xp.asarray(cost * (1 if target.is_robust else target.unit * target.unit))
    counts = xp.asarray(nfev), xp.asarray(nit), xp.zeros_like(value)
    return Result(shown(x), value, *counts, status, xp.asarray(xp.isfinite(cost)), None, members)


def _flat(domain: Domain, params: PyTree, xp: Any) -> Any:
    structure, space = domain.structure, domain.space
    if isinstance(structure.tree, Template):
        params = structure.tree.searched(params)
    leaves = (
        named.encoded(structure.tree, structure.kinds, params)
        if structure.kinds
        else jax.tree.leaves(params)
    )
    x = xp.concatenate([xp.ravel(xp.asarray(leaf, space.dtype)) for leaf in leaves])
    return xp.clip(x, space.lower, space.upper)

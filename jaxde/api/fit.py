"""``fit``: the best parameters of a model anywhere in a box, with their standard errors."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.api.call import solve
from jaxde.api.minimize import minimize
from jaxde.api.options import Options
from jaxde.backend.processes import refuse_fork
from jaxde.backend.settings import shielded
from jaxde.backend.tracing import is_traced, is_transformed
from jaxde.core import arrays, checks, files
from jaxde.core.inputs import materialised
from jaxde.core.pytrees import leaves_in_order
from jaxde.core.result import Result
from jaxde.core.seeds import as_seed, run_keys, run_keys_on_host
from jaxde.core.status import Status
from jaxde.core.types import BoundsLike
from jaxde.engine import derivatives
from jaxde.evaluate.assembly import NOBODY, Assembly
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.host.function import Host
from jaxde.evaluate.traced.batched import Batched
from jaxde.evaluate.traced.tracer import Form
from jaxde.fitting import data
from jaxde.fitting.cautions import LIMITED
from jaxde.fitting.losses import LOSSES, Target
from jaxde.fitting.models import HostModel, Model
from jaxde.fitting.outcome import outcome
from jaxde.fitting.refinement import Refined
from jaxde.fitting.result import Fit
from jaxde.fitting.scouting import Scouted
from jaxde.fitting.walls import walls_at
from jaxde.local.levenberg_marquardt import Box
from jaxde.planning.choice import is_default
from jaxde.storage.checkpoint import decisions
from jaxde.variables.bounds import Domain
from jaxde.variables.start import domain_around, flat_point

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
    ``jit`` and ``vmap``. Outside them it computes in float64, whatever JAX is set to.

    Args:
        model: ``model(params, x)`` gives the values at all of ``x``, shaped like ``y``. It is
            written with ``jax.numpy``, or is a ``jaxde.host`` function.
        x: a list, an array or a pandas column. A tuple or dict of these, or a data frame, which
            becomes a dict, holds several variables. A point with a NaN here is left out.
        y: the measurements. A complex one counts as its two parts, and NaN marks a missing one.
            A dict holds several data sets, and the model returns the same keys.
        bounds: as for ``minimize``. ``params`` has their structure.
        sigma: the standard deviation of each measurement, or one for all, or a dict like ``y``.
            Without it, the scatter of the residuals gives the scale of the errors, for each data
            set apart.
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
    given = model, x, y, sigma, loss, bounds, chosen
    if _may_widen(model, (x, y, sigma, bounds, vars(chosen)), chosen.checkpoint):
        with contextlib.suppress(_NotInFloat64):
            return _in_precision(True, *given)
    return _in_precision(False, *given)


class _NotInFloat64(Exception):
    """The model turns out to close over traced values, or to break where JAX has float64."""


def _may_widen(model: Any, given: Any, checkpoint: Any) -> bool:
    """Whether to compute in float64: outside ``jit``, unless a stored search began without."""
    earlier = None if checkpoint is None else decisions(files.resolved(checkpoint))
    with shielded(on_host=isinstance(model, Host)):
        return not (is_transformed(leaves_in_order(given)) or (earlier and earlier.single))


def _in_precision(
    wide: bool, fun: Any, x: Any, y: Any, sigma: Any, loss: str, bounds: Any, options: Options
) -> Fit:
    on_host = isinstance(fun, Host)
    on_cpu = on_host or (wide and jax.default_backend() == "tpu")  # which has no float64
    with shielded(x64=wide, on_host=on_cpu) as theirs:
        dtype, widened = np.float64 if wide else None, wide and not theirs.enable_x64
        domain = domain_around(bounds, options.integers, options.x0, options.scale, dtype)
        fixed = domain.written[0] == domain.written[1]
        given = data.checked(x, y, sigma, loss == "poisson", count := int(np.sum(~fixed)))
        settings = theirs._replace(enable_x64=True) if widened and not on_host else theirs
        model = (HostModel if on_host else Model)(fun, given, options.args, domain, settings)
        try:
            reads = model.prepare(options.gradient, options.fast_math)
            rules = Assembly(domain, settings).evaluator(
                NOBODY, (), options.constraints, model.args
            )
        except Exception as error:  # a fault of the user's shows again in float32
            if widened:
                raise _NotInFloat64 from error
            raise
        traced = is_transformed(
            (reads, rules, leaves_in_order((given, vars(options))), domain.space)
        )
        if widened and (traced or (not on_host and model.traced.program.draws)):
            raise _NotInFloat64  # JAX draws other random numbers in float64
        with np.errstate(all="ignore"):
            xp = jnp if is_traced(leaves_in_order(given)) else np
            target = Target.of(given, loss, count, domain.space.dtype, xp)
        with contextlib.closing(model):
            found = _fitted(model, rules, target, fixed, options, jnp if traced else np)
        return found if traced else _for_user(found, domain, widened)


def _for_user(found: Fit, domain: Domain, widened: bool) -> Fit:
    """The fit with the arrays that ``minimize`` too would give, after any warnings."""
    for text in [LIMITED] * bool(found.limited) + found._cautions.texts():
        checks.warn(text)
    if widened:
        return found
    has_options = bool(domain.unordered.any())
    kept = {"result": arrays.on_device(found.result, has_options), "_args": found._args}
    kept |= {"params": found.params} if has_options else {}
    return arrays.placed(found.replace(**dict.fromkeys(kept))).replace(**kept)


def _fitted(
    model: Model, rules: Evaluator, target: Target, fixed: np.ndarray, options: Options, xp: Any
) -> Fit:
    domain, discrete = model.domain, model.domain.structure.marks(lambda kind: kind.integral)
    if domain.space.integers is not None:  # it may be traced
        discrete = discrete | domain.space.integers
    held = fixed | discrete
    if is_traced(discrete) or discrete.any() or _says_how_to_search(options):
        result = _search(model, target if target.is_robust else target.unscaled(), options)
    else:
        result = _by_default(model, target, held, options, xp)

    def refined(result: Result) -> Refined:
        start = flat_point(domain, result.best().x, xp)
        if not rules.constrained:
            return model.stage(model.most_steps, target, held, start, None)
        walls = walls_at(rules, start, Box.of(domain.space, held, xp), xp)
        return model.stage(0, target, held, start, walls)

    found, constrained = refined(result), rules.constrained
    if constrained and target.rescales:
        # The last steps do not heed constraints, so a search heeds the estimated noise.
        again = options.replace(target=None, checkpoint=None)
        result = _search(model, target.replace(unit=found.unit), again)
        found = refined(result)
    fit = outcome(model, target, held, found, result, constrained, xp)
    if xp is np:
        return fit
    # The derivative of the parameters with respect to the data is that of a minimiser.
    fun, args = model.objective(target.replace(unit=found.unit))
    assembly, form = Assembly(domain, model.settings), Form(gradient=options.gradient)
    evaluator = assembly.evaluator(fun, args, options.constraints, model.args, form=form)
    zero = 0 * jnp.nan_to_num(jax.lax.stop_gradient(fit.rss))  # which `vmap` maps, as it must
    cost, x = derivatives.attach(zero, found.x, evaluator, domain.space)
    x = jnp.where(fit._cautions.failed & ~held, jnp.nan, x)
    rss = fit.rss + cost * found.unit[0] ** 2
    if (target.is_robust or target.rescales) and not model.on_host:  # it is not what was minimised
        squares, args = model.objective(target.unscaled().replace(loss="linear"))
        plain = assembly.evaluator(squares, args, (), (), form=form).values(x[None])[0]
        rss = jax.lax.stop_gradient(fit.rss) + jnp.nan_to_num(plain - jax.lax.stop_gradient(plain))
    return fit.replace(params=domain.structure.shown(x), rss=rss)


def _says_how_to_search(options: Options) -> bool:
    """Whether the user has asked for a certain search, rather than for the fit's own."""
    is_limited = any(getattr(options, name) is not None for name in _SEARCHING.split())
    has_extras = bool(options.constraints) or options.polish or options.history or options.log
    return is_limited or has_extras or not is_default(options.algorithm)


def _search(model: Model, target: Target, options: Options, wanted: Any = True) -> Result:
    """The global search for the lowest loss. Its result is in NumPy unless it is traced."""
    fun, args = model.objective(target)
    options = options.replace(args=args, gradient=options.gradient and model.may_differentiate)
    with model.settings.applied():
        result = solve(fun, model.domain, options, wanted=wanted)
    return result if is_traced(result) else jax.device_get(result)


def _by_default(
    model: Model,
    target: Target,
    held: Any,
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
        search = _search(model, target, options, wanted=found.doubt > 0)
        better = (found.doubt > 0) & (search.fun < cost)
        x, cost = (
            xp.where(better, flat_point(domain, search.x, xp), x),
            xp.where(better, search.fun, cost),
        )
        status = xp.where(found.doubt > 0, search.status, status)
        nfev, nit = nfev + search.nfev, nit + search.nit
    value = xp.asarray(cost * (1 if target.is_robust or target.rescales else target.unit[0] ** 2))
    counts = xp.asarray(nfev), xp.asarray(nit), xp.zeros_like(value)
    return Result(shown(x), value, *counts, status, xp.asarray(xp.isfinite(cost)), None, members)

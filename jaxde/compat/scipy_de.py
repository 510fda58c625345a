"""``scipy.optimize.differential_evolution``."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from jaxde.backend.settings import shielded
from jaxde.compat.evaluation import Evaluation
from jaxde.compat.evolution import Evolution
from jaxde.compat.method import STRATEGIES, Dithered
from jaxde.core import capacity, checks, inputs
from jaxde.core.types import BoundsLike, ConstraintsLike, PyTree, Seed, Workers
from jaxde.variables.bounds import Domain, make_domain, starting_points

_EPS = np.finfo(float).eps
_INITS = ("latinhypercube", "sobol", "halton", "random")
_BLOCKS, _LEAST_BLOCK = 4, 8  # of a generation with updating="immediate"


def _warn(text: str) -> None:
    checks.warn(f"differential_evolution: {text}")


def _resolve_calls(updating: str, workers: Workers, vectorized: bool) -> tuple[bool, bool]:
    """Whether updating is immediate, and whether calls are vectorized."""
    immediate = checks.known("updating", updating, ("immediate", "deferred")) == "immediate"
    if vectorized and workers != 1:
        _warn("the 'workers' keyword takes precedence, so calls are not vectorized")
    if immediate and (vectorized or workers != 1):
        _warn(
            f"the '{'vectorized' if workers == 1 else 'workers'}' keyword "
            "needs updating='deferred', which is used"
        )
    return immediate and not vectorized and workers == 1, vectorized and workers == 1


def _generator(rng: Any, seed: Seed) -> np.random.Generator:
    if rng is not None and seed is not None:
        raise TypeError("differential_evolution() takes rng or its older name seed, not both")
    given = seed if rng is None else rng
    if given is None or given is np.random or isinstance(given, np.random.RandomState):
        given = int.from_bytes(
            (given or np.random).bytes(16)
        )  # np.random.seed() counts, as in SciPy
    return np.random.default_rng(given)


def _domain(bounds: BoundsLike, integrality: Any) -> Domain:
    if hasattr(bounds, "lb"):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), axis=-1)
    pairs = np.array(inputs.materialised(bounds), float)
    with shielded(x64=True, on_host=True):
        return make_domain(pairs, np.asarray(integrality, bool) if np.any(integrality) else None)


def _first_population(init: Any, popsize: int, x0: PyTree, domain: Domain, rng: Any) -> np.ndarray:
    space = domain.space
    if isinstance(init, str):
        init = checks.known("init", init, _INITS)
        n = max(5, checks.count("popsize", popsize, 0) * max(1, int(np.sum(space.width > 0))))
        capacity.require_population(n, space.dim)
        unit = rng.uniform(size=(n, space.dim))
        if init == "latinhypercube":
            unit = rng.permuted((np.arange(n)[:, None] + unit) / n, axis=0)
        elif init != "random":
            from scipy.stats import qmc  # slow to import

            engine = (qmc.Sobol if init == "sobol" else qmc.Halton)(space.dim, rng=rng)
            unit = engine.random(1 << (n - 1).bit_length() if init == "sobol" else n)
        init = space.low + unit * space.width
    points = np.array(init, float)
    if points.ndim != 2 or len(points) < 5 or points.shape[1] != space.dim:
        raise ValueError(f"init must have shape (S, {space.dim}) with S > 4, not {points.shape}")
    if np.isnan(points).any():
        raise ValueError("init cannot hold NaN")
    points = np.clip(points, np.asarray(space.lower), np.asarray(space.upper))
    if x0 is not None:
        points[:1] = starting_points(space, domain.structure, np.asarray(x0, float))
    return points


def _method(
    strategy: Any, mutation: Any, recombination: float, n: int, immediate: bool
) -> Dithered:
    factors = np.sort(np.ravel(mutation).astype(float))
    if len(factors) not in (1, 2) or not (
        np.isfinite(factors).all() and 0 <= factors[0] <= factors[-1] < 2
    ):
        raise ValueError(
            f"mutation must be a number in [0, 2), or a pair of them, not {mutation!r}"
        )
    checks.within("recombination", recombination, 0, 1)
    return Dithered(
        population=n,
        strategy="best1bin"
        if callable(strategy)
        else checks.known("strategy", strategy, STRATEGIES),
        block=min(n, max(_LEAST_BLOCK, -(-n // _BLOCKS))) if immediate else n,
        F_min=float(factors[0]),
        F_max=float(factors[-1]),
        CR=recombination,
    )


def _stops(callback: Callable[..., Any], result: optimize.OptimizeResult) -> bool:
    try:
        if list(inspect.signature(callback).parameters) == ["intermediate_result"]:
            return bool(callback(intermediate_result=result))
        return bool(callback(result.x.copy(), result.convergence))
    except StopIteration:
        return True


def _polish(
    run: Evolution, polish: Any, constraints: ConstraintsLike, disp: bool
) -> dict[str, Any]:
    """Refine the best member in place. Returns what that adds to the result."""
    space, x, evaluate = run.space, run.population[0].copy(), run.evaluate
    held = False if space.integers is None else space.integers
    lower, upper = np.where(held, x, space.lower), np.where(held, x, space.upper)
    if np.all(held) or not run.energies[0] < np.inf and not evaluate.constraints:
        return {}
    if not callable(polish):
        method = "trust-constr" if evaluate.constraints else "L-BFGS-B"
        # At its usual tolerance, trust-constr stops while its barrier still keeps it off a limit.
        options = {"gtol": 1e-11} if evaluate.constraints else None
        polish = functools.partial(optimize.minimize, method=method, options=options)
        if disp:
            print(f"Polishing solution with '{method}'")

    def fun(x: np.ndarray) -> float:
        return float(evaluate.values(np.clip(x, lower, upper)[None])[0])

    found = polish(fun, x, bounds=optimize.Bounds(lower, upper), constraints=constraints)
    if not isinstance(found, optimize.OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function must be an OptimizeResult"
        )
    x = np.clip(found.x, lower, upper)
    if not found.fun < run.energies[0] or any(e.any() for e in evaluate.excesses(x[None])):
        return {}
    run.population, run.energies = run.population.copy(), run.energies.copy()
    run.population[0], run.energies[0] = x, found.fun
    return {"jac": found.get("jac")}


def differential_evolution(
    func: Callable[..., Any],
    bounds: BoundsLike,
    args: PyTree = (),
    strategy: Any = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: Any = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Workers = 1,
    constraints: ConstraintsLike = (),
    x0: PyTree = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Seed = None,
) -> optimize.OptimizeResult:
    """SciPy's function of this name, with the same arguments and result, always in float64.

    The random numbers differ, and ``updating="immediate"`` updates the population up to four
    times a generation instead of after every trial. ``docs/scipy.md`` lists every difference.

    Args:
        func: ``func(x, *args)``, in NumPy.
        bounds: ``(low, high)`` pairs, or SciPy's ``Bounds``.
        args: further arguments.
        strategy: a name such as "best1bin" or "rand2exp", or a function that makes a trial.
        maxiter: the most generations.
        popsize: the members for each variable.
        tol: stop once the values' standard deviation is at most ``atol + tol * abs(mean)``.
        mutation: F, in [0, 2), or a range to draw it from in each generation.
        recombination: the crossover rate, from 0 to 1.
        rng: a seed, or a NumPy generator.
        callback: called after each generation. It stops the run by returning True.
        disp: print each generation's best value.
        polish: end with L-BFGS-B, with trust-constr under constraints, or with this function.
        init: "latinhypercube", "sobol", "halton", "random", or the first population.
        atol: see ``tol``.
        updating: "immediate" or "deferred".
        workers: a number of processes, or a function like ``map``.
        constraints: SciPy's constraint objects.
        x0: a point for the first population.
        integrality: booleans, true where a variable is a whole number.
        vectorized: whether ``func`` takes points as the columns of a matrix.
        seed: the older name of ``rng``.

    >>> result = jaxde.compat.differential_evolution(lambda x: np.sum((x - 1) ** 2), [(0, 2)] * 2)
    >>> result.x.round(5).tolist()
    [1.0, 1.0]
    """
    immediate, vectorized = _resolve_calls(updating, workers, vectorized)
    maxiter = 1000 if maxiter is None else checks.count("maxiter", maxiter, 0)
    rng = _generator(rng, seed)
    domain = _domain(bounds, integrality)
    first = _first_population(init, popsize, x0, domain, rng)
    method = _method(strategy, mutation, recombination, len(first), immediate)
    evaluate = Evaluation(func, args, domain.structure, constraints, vectorized, workers)
    constraints = evaluate.constraints if isinstance(constraints, set | frozenset) else constraints
    with contextlib.closing(evaluate):
        run = Evolution(method, evaluate, domain._replace(starts=first), strategy, rng)
        message, success = "Maximum number of iterations has been exceeded.", False
        while run.nit < maxiter and not success:
            run.generation()
            deviation, level = run.spread()
            if disp:
                print(f"differential_evolution step {run.nit}: f(x)= {run.energies[0]}")
            if callback is not None:
                now = run.result("in progress", True)
                now.convergence = tol / (deviation / (level + _EPS) + _EPS)
                if _stops(callback, now):
                    message = "callback function requested stop early"
                    break
            if deviation <= atol + tol * level:
                message, success = "Optimization terminated successfully.", True
        extra = _polish(run, polish, constraints, disp) if polish else {}
        result = run.result(message, success)
    result.update(extra)
    if result.get("maxcv", 0) > 0:
        result.message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
    elif not result.fun < np.inf:
        result.message = f"{message.rstrip('.')}, and no finite value was seen."
    return result

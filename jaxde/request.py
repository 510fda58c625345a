"""What every front door does first: check a call, and build its job and its evaluator."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxde import algorithms
from jaxde.backend.layout import local_devices
from jaxde.backend.processes import refuse_fork
from jaxde.backend.settings import Settings
from jaxde.backend.tracing import is_traced, is_transformed
from jaxde.core import capacity, checks
from jaxde.core.problem import Problem
from jaxde.core.protocol import Algorithm, Task, describe
from jaxde.core.pytrees import leaves_in_order
from jaxde.core.types import BoundsLike, ConstraintsLike, PyTree
from jaxde.engine import exchange
from jaxde.engine.job import Job
from jaxde.evaluate import chunks
from jaxde.evaluate.assembly import Assembly
from jaxde.evaluate.constraints import as_list
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.host.function import Host
from jaxde.evaluate.traced.batched import TracedBatches
from jaxde.evaluate.traced.tracer import Form, Tracer
from jaxde.storage.checkpoint import Origin
from jaxde.variables.bounds import Domain
from jaxde.variables.start import domain_around

EVALS_PER_VARIABLE = 10_000


class Request(NamedTuple):
    """A call, checked."""

    job: Job
    evaluator: Evaluator
    origin: Origin
    fun: Any  # the objective, taken out of its problem
    form: Form


def as_args(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Anything but a tuple is one argument: an array is passed whole."""
    return args if isinstance(args, tuple) else (args,)


def as_noise(noisy: object) -> bool | str:
    """True, False or "shared"."""
    return (
        checks.known("kind of noise", noisy, ["shared"]) if isinstance(noisy, str) else bool(noisy)
    )


def as_chunk(chunk: object) -> int | None:
    """The most points to evaluate at once, if that is given."""
    return None if chunk is None else checks.count("chunk", chunk)


def as_algorithm(algorithm: Any) -> Algorithm:
    """An algorithm object from a name, a class or an object."""
    if isinstance(algorithm, str):
        return algorithms.get(algorithm)
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        return algorithm()
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be a name or a jaxde.Algorithm, not {algorithm!r}")
    return algorithm


def _prepared(algorithm: Algorithm, task: Task) -> Algorithm:
    """The algorithm with its sizes filled in, and room for the starting points."""
    points = task.starts
    if task.width is not None and not isinstance(algorithm, algorithms.Auto):
        if algorithm.population not in (None, task.width):
            raise ValueError(
                f"width={task.width} is the population of {algorithm.name}, which already has "
                f"population={algorithm.population}: give one of the two"
            )
        algorithm = algorithm.replace(population=task.width)
    if points > (algorithm.population or points):
        raise ValueError(
            f"x0 has {points} points but the population only {algorithm.population}: "
            f"give fewer, or set population={points}"
        )
    if algorithm.population is None and points > algorithm.default_population(task):
        algorithm = algorithm.replace(population=points)
    return algorithm.prepare(task)


def _frugal(algorithm: Algorithm, task: Task, domain: Domain) -> Algorithm | None:
    """The default for a small budget, if that is what the job has and the default is unchanged."""
    from jaxde.planning import frugal, plans

    evals, free = task.max_evals or math.inf, int(np.sum(domain.written[0] != domain.written[1]))
    small = evals <= frugal.MOST_EVALS * max(free, 2) and free <= frugal.MOST_VARIABLES
    if (
        not small
        or task.max_generations is not None
        or task.noisy
        or (task.width or 0) > evals / 10
    ):
        return None
    if type(algorithm) is not algorithms.Auto or describe(algorithm) != describe(algorithms.Auto()):
        return None
    if is_traced(domain.space.integers):
        return None
    members, rows = max(plans.FIRST_POINTS, task.width or 0, task.starts), max(8, free + 2)
    return frugal.Frugal(
        members,
        rows=task.width or rows,
        full=bool(task.width),
        room=members + 2 ** math.ceil(math.log2(2 * max(evals, rows))),
        residuals=task.residuals,
        discrete=tuple(domain.discrete.tolist()),
        unordered=tuple(domain.structure.marks(lambda kind: bool(kind.options)).tolist()),
    )


def make_job(
    algorithm: str | Algorithm,
    domain: Domain,
    *,
    constrained: bool,
    differentiable: Callable[[], bool],
    residuals: int = 0,
    noisy: bool | str = False,
    width: int | None = None,
    max_evals: float | None = None,
    max_generations: float | None = None,
    target: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    polish: bool = False,
    history: bool = False,
    accuracy: float | None = None,
    debug_nans: bool = False,
    warm: bool = True,
    planned: tuple[int, int] | None = None,
    costly: bool = False,
) -> Job:
    """Check the options. ``differentiable()`` is called only if the algorithm cares.

    Sizes follow from the ``planned`` budgets, those of a checkpoint's first call, if there are any.
    With a ``costly`` objective the default may spend time to save evaluations.
    """
    algorithm, space, points = as_algorithm(algorithm), domain.space, domain.starts
    if max_evals is None and max_generations is None:
        max_evals = EVALS_PER_VARIABLE * space.dim
    counter = np.dtype(jax.dtypes.canonicalize_dtype(np.int64))
    most = np.iinfo(counter).max
    evals = None if max_evals is None else min(most, checks.count("max_evals", max_evals))
    generations = None
    if max_generations is not None:
        generations = min(most, checks.count("max_generations", max_generations, 0))
    if target is not None:
        checks.within("target", target)
    if tol is not None:
        checks.within("tol", tol, 0)
    if noisy and polish:
        raise ValueError("polish=True needs exact values, so it cannot go with noisy=True")
    gradient = (polish or algorithm.uses_gradient) and differentiable()
    sizes = [n if n < most else None for n in planned] if planned else (evals, generations)
    task = Task(space.dim, sizes[0], sizes[1], constrained, gradient, residuals, bool(noisy))
    width = None if width is None else checks.count("width", width, 4)
    starts = 0 if points is None else len(points)
    task = task._replace(
        shared=noisy == "shared", width=width, starts=starts, bounded=domain.is_bounded
    )
    frugal = costly and tol is None and _frugal(algorithm, task, domain)
    algorithm = frugal or _prepared(algorithm, task)
    members = algorithm.population
    assert members is not None
    capacity.require_population(members, space.dim, space.dtype.itemsize)
    if polish and not algorithm.uses_gradient and (gradient or space.dim <= capacity.MOST_DENSE):
        from jaxde.algorithms.polished import Polished

        algorithm = Polished.around(algorithm, task)
    if noisy:
        from jaxde.algorithms.noisy import Noisy
        from jaxde.algorithms.shared_noise import SharedNoise

        # Its races are measured in evaluations.
        evals, first = (
            n or min(most, members * ((steps or 0) + 1))
            for n, steps in ((evals, generations), sizes)
        )
        algorithm = (SharedNoise if task.shared else Noisy).around(
            algorithm, task._replace(max_evals=first)
        )

    def real(value: object) -> Any:
        return (jnp if is_traced(value) else np).asarray(value, space.dtype)

    with np.errstate(over="ignore"):
        algorithm, levels = jax.tree.map(real, (algorithm, (target, tol, accuracy)))
    budgets: Any = [np.asarray(most if n is None else n, counter) for n in (evals, generations)]
    stops: tuple[Any, Any, Any, Any, Any] = (*budgets, *levels)
    return Job(
        algorithm,
        space,
        points,
        *stops,
        constrained,
        bool(history),
        debug_nans,
        warm=warm and 2 * starts > members and not frugal,
    )


def is_traceable(fun: Callable[..., Any], domain: Domain) -> bool:
    """Whether JAX can trace ``fun(x)``, and would not freeze NumPy's random numbers in it."""
    try:
        tracer = Tracer(domain.structure, domain.space.dtype, Settings.current())
        return tracer.repeatable("objective", fun, ())[1]
    except Exception:  # if the fault is not JAX's, it shows again on the first call
        return False


def make_request(
    settings: Settings,
    fun: Any,
    bounds: BoundsLike,
    algorithm: Any,
    *,
    args: PyTree = (),
    constraints: ConstraintsLike = None,
    integers: PyTree = None,
    x0: PyTree = None,
    scale: PyTree = None,
    fast_math: bool = True,
    noisy: bool | str = False,
    has_aux: bool = False,
    chunk: int | None = None,
    gradient: bool = True,
    frugal: bool = True,
    **options: Any,
) -> Request:
    """Check a call to ``minimize``, whose functions are to run under ``settings``."""
    refuse_fork()
    noisy, args, constraints = as_noise(noisy), as_args(args), as_list(constraints)
    offset, form = 0.0, Form(noisy, bool(has_aux), bool(gradient))
    if isinstance(fun, Problem):
        bounds = fun.bounds if bounds is None else bounds
        integers = fun.integers if integers is None else integers
        constraints = as_list(fun.constraints) + constraints
        form = form._replace(noisy=fun.noisy and (noisy or True))
        offset, fun = fun.optimum - fun.bias, fun.objective
    domain = domain_around(bounds, integers, x0, scale)
    stepwise = settings.disable_jit and not is_transformed((domain, leaves_in_order(args)))
    width = options.get("width") and checks.count("width", options["width"], 4)
    rows = width or as_algorithm(algorithm).population or 2
    assembly = Assembly(domain, settings, stepwise, chunk=as_chunk(chunk), rows=rows)

    def assembled() -> Evaluator:
        evaluator = assembly.evaluator(fun, args, constraints, args, offset, form)
        return evaluator.replace(fast_math=bool(fast_math))

    evaluator = assembled()
    if noisy and isinstance(fun, Host) and fun.cache:
        raise ValueError("noisy=True needs fresh values at the same point: drop cache=True")
    if form.noisy and not (evaluator.noisy or noisy):
        raise ValueError("a noisy problem draws from JAX keys, so it cannot be jaxde.host")
    job = make_job(
        algorithm,
        domain,
        constrained=evaluator.constrained,
        differentiable=evaluator.differentiable,
        residuals=evaluator.residuals,
        noisy=noisy,
        costly=frugal and isinstance(fun, Host),
        debug_nans=settings.debug_nans and bool(evaluator.programs),
        **options,
    )
    evaluator = sized(evaluator, job, assembly, assembled)
    return Request(job, evaluator, Origin(domain, args, len(constraints)), fun, form)


def sized(
    evaluator: Evaluator, job: Job, assembly: Assembly, again: Callable[[], Evaluator]
) -> Evaluator:
    """The evaluator with a chunk that fits, and with its batched functions traced for the job."""
    if (chunk := assembly.chunk) is None:
        rows = 2 * (job.algorithm.population or 1)
        chunk = chunks.fitting(evaluator.peak, job.space.dtype.itemsize, rows)
    if any(isinstance(fun, TracedBatches) for fun in evaluator.functions):
        heights = exchange.heights(job)
        heights |= {-(-max(heights) // len(local_devices())), 1}  # for shares, and derivatives
        # Another layout may have lower batches, which are cut into other chunks.
        assembly.heights = {chunks.height(n, chunk) for n in heights} | {
            min(max(heights), chunk or 1)
        }
        evaluator = again()
    return evaluator.replace(chunk=chunk)

"""What every search begins with: from a function, bounds and options to a job and an evaluator."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxde.api.jobs import make_job
from jaxde.api.options import Options
from jaxde.backend.devices import local_devices
from jaxde.backend.processes import refuse_fork
from jaxde.backend.settings import Settings
from jaxde.backend.tracing import is_transformed
from jaxde.core.problem import Problem
from jaxde.core.pytrees import leaves_in_order
from jaxde.core.seeds import as_seed
from jaxde.core.types import BoundsLike, Seed
from jaxde.engine import exchange
from jaxde.engine.job import Job
from jaxde.evaluate import chunks
from jaxde.evaluate.assembly import Assembly
from jaxde.evaluate.constraints import as_list
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.host.function import Host, is_host, workers_of
from jaxde.evaluate.traced.batched import TracedBatches
from jaxde.evaluate.traced.tracer import Form, Tracer
from jaxde.runtime import probe
from jaxde.runtime.log import Log
from jaxde.storage.checkpoint import Decisions, Origin
from jaxde.variables.bounds import Domain
from jaxde.variables.start import domain_around

_FEW_EVALS, _FEW_VARIABLES, _MUCH_WORK = 200, 8, 30_000  # the last in operations a point


class Setup(NamedTuple):
    """A call that is ready to run."""

    job: Job
    evaluator: Evaluator
    seed: Seed
    origin: Origin
    fun: Any  # the objective, taken out of its problem
    form: Form
    log: Log | None
    embedded: bool  # the call is inside a JAX transformation


def is_traceable(fun: Callable[..., Any], domain: Domain) -> bool:
    """Whether JAX can trace ``fun(x)``, and would not freeze NumPy's random numbers in it."""
    try:
        tracer = Tracer(domain.structure, domain.space.dtype, Settings.current())
        return tracer.repeatable("objective", fun, ())[1]
    except Exception:  # if the fault is not JAX's, it shows again on the first call
        return False


def _is_worth_planning(evaluator: Evaluator, options: Options, dim: int, given: object) -> bool:
    """Whether a JAX objective is so costly, and gets so few evaluations, that NumPy may plan them.

    The planner takes a millisecond a point and uses no gradient, which many variables need.
    """
    if evaluator.fun is None or (options.max_evals or math.inf) > _FEW_EVALS:
        return False
    is_costly = evaluator.fun.program.work >= _MUCH_WORK * evaluator.fun.points
    needs_gradient = dim > _FEW_VARIABLES and evaluator.differentiable()
    return is_costly and not needs_gradient and not is_transformed(given)


def setup(
    fun: Any,
    bounds: BoundsLike,
    options: Options,
    settings: Settings,
    earlier: Decisions | None = None,
    wanted: Any = True,
) -> Setup:
    """Check a call, and trace its functions under the user's ``settings``.

    ``make_job`` describes ``earlier`` and ``wanted``.
    """
    refuse_fork()
    if options.log and not is_host(fun):
        raise ValueError(
            "log=True keeps each call of a Python function: wrap it, jaxde.host(fun), or for a JAX "
            "function use history=True"
        )
    args, constraints, integers = options.args, options.constraints, options.integers
    objectives, offset = options.objectives, 0.0
    form = Form(options.noisy, options.has_aux, options.gradient, objectives=objectives)
    if isinstance(fun, Problem):
        bounds = fun.bounds if bounds is None else bounds
        integers = fun.integers if integers is None else integers
        constraints = as_list(fun.constraints) + constraints
        form = form._replace(noisy=fun.noisy and (options.noisy or True))
        offset, fun = fun.optimum - fun.bias, fun.objective
    domain = domain_around(bounds, integers, options.x0, options.scale)
    stepwise = settings.disable_jit and not is_transformed((domain, leaves_in_order(args)))
    rows = options.width or options.algorithm.population or 2
    assembly = Assembly(
        domain,
        settings,
        stepwise,
        chunk=options.chunk,
        rows=rows,
        tolerance=earlier and earlier.tolerance,
    )

    workers = earlier.workers if earlier else workers_of(fun)

    def assemble() -> Evaluator:
        evaluator = assembly.evaluator(fun, args, constraints, args, offset, form)
        return evaluator.replace(fast_math=options.fast_math)

    def job_for(evaluator: Evaluator) -> Job:
        given = domain, evaluator, seed, options.algorithm, options.target, wanted
        is_worth_it = _is_worth_planning(evaluator, options, domain.space.dim, given)
        debug_nans = settings.debug_nans and bool(evaluator.programs)
        return make_job(
            options,
            domain,
            evaluator,
            costly=isinstance(fun, Host) or is_worth_it,
            workers=workers,
            earlier=earlier,
            debug_nans=debug_nans,
            wanted=wanted,
        )

    evaluator, seed = assemble(), as_seed(options.seed)
    if options.noisy and isinstance(fun, Host) and fun.cache:
        raise ValueError("noisy=True needs fresh values at the same point: drop cache=True")
    if form.noisy and not (evaluator.noisy or options.noisy):
        raise ValueError("a noisy problem draws from JAX keys, so it cannot be jaxde.host")
    if objectives is not None and earlier is not None and earlier.objectives:
        objectives.adopt(earlier.objectives)
        evaluator = evaluator.with_objectives(objectives.count)
    # A host function shows how many objectives it has only when it is called.
    is_unknown = objectives is not None and not objectives.count
    job = job_for(evaluator.with_objectives(2) if is_unknown else evaluator)
    evaluator = with_chunks(evaluator, job, assembly, assemble)
    log = Log(evaluator) if options.log else None
    embedded = is_transformed((job, evaluator, seed))
    if is_unknown:
        count = probe.count_objectives(job, evaluator, seed, embedded)
        job = job_for(evaluator := evaluator.with_objectives(count))
    origin = Origin(domain, args, len(constraints), objectives and objectives.described(), workers)
    return Setup(job, evaluator, seed, origin, fun, form, log, embedded)


def with_chunks(
    evaluator: Evaluator, job: Job, assembly: Assembly, assemble: Callable[[], Evaluator]
) -> Evaluator:
    """The evaluator with a chunk that fits, and with its batched functions traced for the job."""
    if (chunk := assembly.chunk) is None:
        rows = 2 * (job.algorithm.population or 1)
        chunk = chunks.fitting(evaluator.peak, job.space.dtype.itemsize, rows)
    if any(isinstance(fun, TracedBatches) for fun in evaluator.functions):
        heights = exchange.heights(job)
        heights |= {-(-max(heights) // len(local_devices())), 1}  # for shares, and derivatives
        # Another layout may have lower batches, which are cut into other chunks.
        lowest = min(max(heights), chunk or 1)
        assembly.heights = {lowest, *(chunks.height(n, chunk) for n in heights)}
        evaluator = assemble()
    return evaluator.replace(chunk=chunk)

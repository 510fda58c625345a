"""What every front door does first: check a call, and build its job and its evaluator."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxde.backend.devices import local_devices
from jaxde.backend.processes import refuse_fork
from jaxde.backend.settings import Settings
from jaxde.backend.tracing import is_transformed
from jaxde.core import checks
from jaxde.core.problem import Problem
from jaxde.core.pytrees import leaves_in_order
from jaxde.core.types import BoundsLike, ConstraintsLike, PyTree
from jaxde.engine import exchange
from jaxde.engine.job import Job
from jaxde.evaluate import chunks
from jaxde.evaluate.assembly import Assembly
from jaxde.evaluate.constraints import as_list
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.host.function import Host
from jaxde.evaluate.several import Several
from jaxde.evaluate.traced.batched import TracedBatches
from jaxde.evaluate.traced.tracer import Form, Tracer
from jaxde.jobs import as_algorithm, make_job
from jaxde.storage.checkpoint import Origin
from jaxde.variables.bounds import Domain
from jaxde.variables.start import domain_around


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
    several: Several | None = None,
    **options: Any,
) -> Request:
    """Check a call to ``minimize``, whose functions are to run under ``settings``."""
    refuse_fork()
    noisy, args, constraints = as_noise(noisy), as_args(args), as_list(constraints)
    offset, form = 0.0, Form(noisy, bool(has_aux), bool(gradient), several=several)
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
        objectives=(several.count or 2) if several else 0,
        **options,
    )
    evaluator, origin = (
        sized(evaluator, job, assembly, assembled),
        Origin(domain, args, len(constraints)),
    )
    return Request(job, evaluator, origin, fun, form)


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

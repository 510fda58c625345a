"""One call of a front door: from its options, through the search, to what the user gets."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend import meshes
from jaxde.backend.devices import users_device
from jaxde.backend.identity import Same
from jaxde.backend.settings import Settings, shielded
from jaxde.backend.tracing import is_traced, is_transformed
from jaxde.core import arrays, checks
from jaxde.core.front import trimmed
from jaxde.core.inputs import materialised
from jaxde.core.pytrees import leaves_in_order
from jaxde.core.result import Result
from jaxde.core.seeds import as_seed
from jaxde.core.types import BoundsLike, Seed
from jaxde.evaluate import extras
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.host.function import Host, is_host
from jaxde.evaluate.several import Several
from jaxde.request import make_request
from jaxde.runtime import probe
from jaxde.runtime.driver import Watch
from jaxde.runtime.log import Log
from jaxde.runtime.progress import progress_bar
from jaxde.runtime.search import search
from jaxde.storage import files
from jaxde.storage.checkpoint import begun
from jaxde.variables.bounds import Domain
from jaxde.variables.structure import Structure


class Watching(NamedTuple):
    """The options that act between compiled chunks."""

    max_time: float | None
    callback: Callable[[Any], Any] | None
    checkpoint: str | os.PathLike[str] | None
    progress: bool
    log: bool


def called(fun: Any, bounds: BoundsLike, watching: Watching, **options: Any) -> Any:
    """A ``Result``, or with the option ``several`` a ``Front``."""
    max_time, callback, checkpoint, progress, log = watching
    path = None if checkpoint is None else files.resolved(checkpoint)
    watch = Watch(max_time, callback, path, log=Log() if log else None)
    if log and not is_host(fun):
        raise ValueError(
            "log=True keeps each call of a Python function: wrap it, jaxde.host(fun), or for a JAX "
            "function use history=True"
        )
    label = str(getattr(options["algorithm"], "name", options["algorithm"]))
    try:
        with progress_bar(label, progress) as watch.report:
            return _for_user(fun, bounds, watch, **options)
    except KeyboardInterrupt as interrupt:
        interrupt.result = watch.partial  # type: ignore[attr-defined]
        raise


def _for_user(fun: Any, bounds: BoundsLike, watch: Watch, **options: Any) -> Result:
    """``solve`` in float64 where a host function allows it, and with the arrays that users get."""
    bounds = materialised(bounds)
    options = {k: materialised(v) if k != "args" else v for k, v in options.items()}
    earlier = begun(watch.checkpoint)
    wide = not (earlier and earlier.narrow) and is_widened(fun, (bounds, options))
    with shielded(x64=wide, on_host=is_host(fun)) as theirs:
        result, domain = searched(theirs, fun, bounds, watch, **options)
        if is_traced(result):
            return result
        aux, result = result.aux, result.replace(aux=None)
        if wide and domain.space.dtype == np.float64:
            return arrays.exact(result).replace(aux=aux)
        return arrays.on_device(result, bool(domain.unordered.any())).replace(aux=aux)


def solve(fun: Any, bounds: BoundsLike, watch: Watch, **options: Any) -> Result:
    """``minimize`` for studies and the command line: in JAX's precision, with a NumPy result."""
    with shielded(on_host=is_host(fun)) as theirs:
        return searched(theirs, fun, bounds, watch, **options)[0]


def searched(
    theirs: Settings,
    fun: Any,
    bounds: BoundsLike,
    watch: Watch,
    *,
    seed: Seed,
    runs: int | None,
    batching: str = "auto",
    wanted: Any = True,
    **options: Any,
) -> tuple[Result, Domain]:
    """Under the search's settings. It ends at once where a traced ``wanted`` is false."""
    watch.check()
    batching = checks.known("batching", batching, ("auto", "vmap"))
    runs = None if runs is None else checks.count("runs", runs)
    earlier = begun(watch.checkpoint)
    options |= {"planned": earlier and earlier.budgets, "frugal": not earlier or earlier.frugal}
    job, evaluator, origin, *called = make_request(theirs, fun, bounds, **options)
    seed, mesh = as_seed(seed), jax.sharding.get_abstract_mesh()
    embedded = is_transformed((job, evaluator, seed, wanted))
    with meshes.mesh_of((job, evaluator, seed)) if embedded else meshes.no_mesh():
        if jax.sharding.get_abstract_mesh() != mesh:  # a traced program is tied to its mesh
            job, evaluator, origin, *called = make_request(theirs, fun, bounds, **options)
        if is_traced(wanted):
            job = job.replace(max_evals=jnp.where(wanted, job.max_evals, 1))
        structure, several = origin.domain.structure, options.get("several")
        shape = functools.partial(_shaped, structure=structure, several=several)
        if watch.log is not None and evaluator.hosted is not None:
            evaluator.hosted.simulations[0].records = {}
        with _in_users_terms(watch, shape, evaluator, theirs):
            try:
                if several is not None:
                    known = earlier and earlier.objectives
                    probe.count(several, known, job, evaluator, seed, embedded)
                    job = job.replace(objectives=several.count)
                    evaluator = evaluator.with_objectives(several.count)
                    origin = origin._replace(objectives=several.described())
                if getattr(called[0], "asynchronous", False):
                    from jaxde.campaigns import asynchronous  # slow to import

                    given = job, evaluator, origin.domain, seed, watch
                    result = asynchronous.search(*given, {**options, "runs": runs, "jit": embedded})
                else:
                    result = search(job, evaluator, seed, runs, batching, watch, origin, embedded)
            finally:
                log = watch.log and Same(watch.log.table(structure, evaluator, runs is not None))
                watch.partial = watch.partial and watch.partial.replace(_log=log)
    fun, form = called
    if form.has_aux and not isinstance(fun, Host):
        with theirs.with_exact_products().applied():
            aux = extras.of_jax_function(fun, origin.args, form.noisy, result.x, structure, seed)
        result = result.replace(aux=aux)
    return shape(result.replace(_log=log)), origin.domain


def _shaped(result: Any, structure: Structure, several: Several | None) -> Any:
    """With points as the user has them, and for a front with the names of its objectives."""
    if several is not None:
        result = trimmed(result).replace(names=several.names)
    members = None if result.population is None else structure.unflatten(result.population, True)
    return result.replace(x=structure.unflatten(result.x, True), population=members)


@contextlib.contextmanager
def _in_users_terms(
    watch: Watch, shape: Callable[[Any], Any], evaluator: Evaluator, theirs: Settings
) -> Iterator[None]:
    """What the watch sees during a search gets the shape of ``x``, and the user's settings."""
    callback = watch.callback

    def call_back(result: Result) -> object:
        with theirs.applied(), users_device():
            return callback and callback(shape(result))

    watch.callback = None if callback is None else call_back
    watch.on_nan = lambda x: _replay(evaluator, x, theirs)
    try:
        yield
    finally:
        watch.partial = watch.partial and shape(watch.partial)


def is_widened(fun: Any, given: Any) -> bool:
    """Whether a call works in float64 although JAX is set to float32: an eager one to a host."""
    if not is_host(fun) or Settings.current().enable_x64:
        return False
    with shielded(on_host=True):
        return not is_transformed(leaves_in_order(given))


def _replay(evaluator: Evaluator, x: np.ndarray, settings: Settings) -> None:
    """Evaluate one point an operation at a time, so that ``jax.debug_nans`` finds the line."""
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), 1)
    keys = keys[0] if evaluator.noisy == "shared" else keys
    with Settings.current()._replace(debug_nans=True, debug_infs=settings.debug_infs).applied():
        if evaluator.fun is not None:
            evaluator.fun(jax.device_put(x[None]), keys if evaluator.noisy else None)
        for constraint, _ in evaluator.constraints:
            constraint(jax.device_put(x[None]))

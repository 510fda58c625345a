"""``jaxde run``."""

import contextlib
import dataclasses
import json
import sys
from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jaxde
from jaxde.call import solve
from jaxde.cli.objectives import load_function, parse_bounds
from jaxde.core import checks
from jaxde.evaluate.host.function import Host
from jaxde.request import is_traceable
from jaxde.runtime.driver import Watch
from jaxde.runtime.progress import progress_bar
from jaxde.storage import files
from jaxde.variables.bounds import make_domain


def configured(algorithm: str, settings: list[str]) -> jaxde.Algorithm:
    """An algorithm by name, with parameters given as NAME=VALUE."""
    parameters: dict[str, Any] = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, such as F=0.7, not {setting!r}")
        try:
            parameters[name] = float(value)
        except ValueError:
            parameters[name] = {"true": True, "false": False}.get(value.lower(), value)
    return jaxde.algorithms.get(algorithm, **parameters)


def _objective(options: Namespace) -> tuple[Any, Any]:
    """What to minimise, and the bounds if it does not bring its own."""
    if ":" not in options.problem and not options.problem.endswith(".py"):
        if options.workers:
            raise ValueError("--workers is for FILE.py:FUNCTION; built-in problems use all cores")
        problem = jaxde.problems.get(options.problem, options.dim)
        dim = make_domain(problem.bounds).space.dim
        return problem, options.bounds and parse_bounds(options.bounds, dim)
    if not options.bounds:
        raise ValueError("a function from a file needs --bounds, such as --bounds=-5:5 --dim 8")
    bounds = parse_bounds(options.bounds, options.dim)
    domain, fun = make_domain(bounds), load_function(options.problem)
    if isinstance(fun, Host):
        return dataclasses.replace(fun, workers=options.workers or fun.workers), bounds
    if not options.workers and is_traceable(fun, domain):
        return fun, bounds
    return jaxde.host(fun, workers=options.workers or 1), bounds


def _described(devices: tuple[Any, ...]) -> str:
    kind = devices[0].device_kind if devices else "cpu"  # asynchronous workers need no device
    return f"{len(devices)} x {kind}" if len(devices) > 1 else kind


def _as_json(facts: dict[str, Any], result: Any) -> str:
    def listed(values: Any) -> Any:  # JSON has no NaN or infinity
        return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()

    fields = "fun", "x", "nfev", "nit", "violation", "success"
    runs = {name: listed(getattr(result, name)) for name in fields}
    status = [jaxde.Status(code).name.lower() for code in result.status]
    return json.dumps({**facts, **runs, "status": status, "message": result.message})


def _as_text(facts: dict[str, Any], result: Any, quantity: str) -> str:
    values, counts, runs = result.fun, result.nfev, len(result.fun)
    lines = {}
    if runs > 1:
        with np.errstate(invalid="ignore"):
            spread = {"median": np.median(values), "mean": values.mean(), "std": values.std(ddof=1)}
        lines[f"best {quantity}"] = f"{result.best().fun:.6g}"
        lines |= {name: f"{value:.6g}" for name, value in spread.items()}
    else:
        lines[quantity] = f"{values[0]:.10g}"
    lines["best x"] = np.array2string(result.best().x, 1000, precision=7, threshold=10)
    if np.any(result.violation > 0):
        lines["feasible"] = f"{np.sum(result.violation == 0)} of {runs} runs"
    fewest = "" if counts.min() == counts.max() else f"{counts.min():,} to "
    lines["evaluations"] = f"{fewest}{counts.max():,} a run, {counts.sum():,} in all"
    lines["stopped"] = " ".join(dict.fromkeys(result.message))
    lines["device"] = f"{facts['device']}, {facts['dtype']}"
    lines["compile time"] = f"{facts['compile_seconds']:.2f} s"
    lines["run time"] = f"{facts['run_seconds']:.2f} s"
    if facts["note"]:
        lines["note"] = facts["note"]
    title = "{algorithm} on {problem}, D = {dim}, seed {seed}".format(**facts)
    rows = (f"  {name:<14}{text}" for name, text in lines.items())
    return "\n".join([f"{title}, {runs} run{'s' * (runs > 1)}", *rows])


def run(options: Namespace) -> int:
    """Minimise one problem. Exits with 1 if no run found a finite, feasible point."""
    if options.max_time is not None:
        checks.within("--max-time", options.max_time, 0)
    algorithm = configured(options.algorithm, options.set)
    stops = {k: vars(options)[k] for k in ("max_evals", "max_generations", "target", "tol")}
    with contextlib.redirect_stdout(sys.stderr):  # the objective may print
        path = options.checkpoint and files.resolved(options.checkpoint)
        watch = Watch(max_time=options.max_time, checkpoint=path)
        fun, bounds = _objective(options)
        try:
            with progress_bar(algorithm.name) as watch.report:
                result: Any = solve(
                    fun,
                    bounds,
                    watch,
                    algorithm=algorithm,
                    seed=options.seed,
                    runs=options.runs,
                    **stops,
                )
        except KeyboardInterrupt:
            if watch.partial is None or not np.any(watch.partial.nfev):
                raise
            begun = watch.partial.nfev > 0
            result = jax.tree.map(lambda a: a[begun], watch.partial)

    built_in = isinstance(fun, jaxde.problems.Problem)
    facts = {
        "problem": fun.name if built_in else options.problem,
        "algorithm": algorithm.name,
        "dim": result.x.shape[-1],
        "seed": options.seed,
        "dtype": str(result.x.dtype),
        "device": _described(watch.devices),
        "compile_seconds": watch.compile_seconds,
        "run_seconds": watch.run_seconds,
        "note": fun.note if built_in else "",
    }
    quantity = "error" if built_in else "value"
    print(_as_json(facts, result) if options.json else _as_text(facts, result, quantity))
    return 130 if watch.partial is not None else int(not result.success.any())

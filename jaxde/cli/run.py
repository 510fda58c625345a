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
from jaxde.api.call import solve
from jaxde.api.options import Options
from jaxde.api.setup import is_traceable
from jaxde.cli.objectives import load_function, parse_bounds
from jaxde.core import checks, keeping
from jaxde.evaluate.host.function import Host
from jaxde.runtime.watch import Costs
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
    fields = "fun", "x", "nfev", "nit", "violation", "success", "message"
    runs = keeping.for_json({name: getattr(result, name) for name in fields})
    return json.dumps({**facts, **runs, "status": [name.lower() for name in result.status.name]})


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
    names = "max_evals max_generations target tol max_time checkpoint seed runs".split()  # noqa: SIM905
    algorithm, costs, interrupted = configured(options.algorithm, options.set), Costs(), False
    chosen = Options(algorithm=algorithm, progress=True, **{k: vars(options)[k] for k in names})
    with contextlib.redirect_stdout(sys.stderr):  # the objective may print
        fun, bounds = _objective(options)
        try:
            result = solve(fun, bounds, chosen, for_user=False, costs=costs)
        except KeyboardInterrupt as interrupt:
            if (so_far := getattr(interrupt, "result", None)) is None or not np.any(so_far.nfev):
                raise
            result, interrupted = jax.tree.map(lambda a: a[so_far.nfev > 0], so_far), True

    built_in = isinstance(fun, jaxde.problems.Problem)
    facts = {
        "problem": fun.name if built_in else options.problem,
        "algorithm": algorithm.name,
        "dim": result.x.shape[-1],
        "seed": options.seed,
        "dtype": str(result.x.dtype),
        "device": _described(costs.devices),
        "compile_seconds": costs.compile_seconds,
        "run_seconds": costs.run_seconds,
        "note": fun.note if built_in else "",
    }
    quantity = "error" if built_in else "value"
    print(_as_json(facts, result) if options.json else _as_text(facts, result, quantity))
    return 130 if interrupted else int(not result.success.any())

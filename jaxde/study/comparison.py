"""Any algorithms on any problems."""

import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxde import problems as builtin
from jaxde.core import checks
from jaxde.core.problem import Problem
from jaxde.core.protocol import Algorithm
from jaxde.core.types import Workers
from jaxde.evaluate.host.function import Host
from jaxde.jobs import as_algorithm
from jaxde.study import plots, statistics
from jaxde.study.cells import Cell
from jaxde.study.document import Figure, Table
from jaxde.study.statistics import Grid
from jaxde.study.study import Experiment, Study, conduct
from jaxde.variables.bounds import make_domain


def _listed(kind: str, given: Any) -> list[Any]:
    items = [given] if isinstance(given, str | Algorithm | Problem | type) else list(given)
    if not items:
        raise ValueError(f"name at least one {kind}")
    return items


def _unique(kind: str, names: list[str], advice: str) -> None:
    name, times = Counter(names).most_common(1)[0]
    if times > 1:
        raise ValueError(f"the {kind} {name!r} is listed {times} times: {advice}")


def _problem(given: object, dim: int | None) -> tuple[Problem, str]:
    """The problem, and a fingerprint by which a stored study notices that it has changed."""
    if isinstance(given, str):
        return builtin.get(given, None if builtin.fixed_dim(given) else dim), ""
    if not isinstance(given, Problem):
        raise TypeError(
            f"a problem is a name or a jaxde.problems.Problem(name, fun, bounds), not {given!r}"
        )
    if isinstance(given.objective, Host):
        return given, ""  # it may be slow, or noisy
    domain = make_domain(given.bounds, given.integers)
    space = domain.stored_space()
    x = space.low + space.width * np.random.RandomState(0).uniform(size=space.dim).astype(
        space.dtype
    )
    Cell("", as_algorithm("de"), given, 1, 0).check()  # refuses a bad objective in our words
    value = given.fun(jax.device_put(domain.structure.unflatten(space.rounded(x, np))))
    return given, f"f(probe)={np.ravel(jax.device_get(value))[0]:.5g}"


def _tables(grid: Grid) -> list[Table]:
    names = statistics.labels(grid)
    tables = [statistics.summary_table(grid)]
    if len(names) > 1:
        ranks = statistics.ranks_table(statistics.mean_errors(grid), names)
        tables += [statistics.tests_table(grid), statistics.duels_table(grid), ranks]
    return tables


def _figures(grid: Grid) -> list[Figure]:
    return [plots.convergence(grid), *plots.all_parameters(grid)]


def compare(
    algorithms: Any,
    problems: Any,
    *,
    dim: int | None = None,
    runs: int = 25,
    seed: int = 0,
    max_evals: float | None = None,
    max_generations: float | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Workers = None,
    progress: bool = False,
) -> Study:
    """Run every algorithm on every problem, and compare them.

    Args:
        algorithms: names and algorithm objects, or a dict of them by label.
        problems: names and ``jaxde.problems.Problem`` objects.
        dim: the number of variables of the named problems whose size is not fixed.
        runs: independent runs of each algorithm on each problem.
        seed: a whole number, from 0. Every cell uses the same one.
        max_evals: the budget of a run; 10,000 per variable if no budget is given.
        max_generations: a budget in generations.
        progress: show a progress bar on standard error.
        out: a folder for the cells and the report. The same call goes on from what is there.
        executor: a ``concurrent.futures`` executor or a Dask client to spread the cells over.

    >>> study = jaxde.study.compare(["de", "jde"], ["sphere"], dim=2, runs=3, max_evals=500)
    >>> study.errors("jde", "sphere").shape
    (3,)
    """
    if isinstance(algorithms, Mapping):
        labelled = [(str(k), as_algorithm(a)) for k, a in _listed("algorithm", algorithms.items())]
    else:
        labelled = [(a.name, a) for a in map(as_algorithm, _listed("algorithm", algorithms))]
    chosen = [_problem(given, dim) for given in _listed("problem", problems)]
    _unique("algorithm", [label for label, _ in labelled], "drop one, or label them in a dict")
    _unique("problem", [problem.name for problem, _ in chosen], "drop one, or rename it")
    runs, seed = checks.count("runs", runs), checks.count("seed", seed, 0)
    evals = None if max_evals is None else checks.count("max_evals", max_evals)
    generations = (
        None if max_generations is None else checks.count("max_generations", max_generations)
    )
    cells = [
        Cell(label, algorithm, problem, runs, seed, evals, generations, fingerprint)
        for problem, fingerprint in chosen
        for label, algorithm in labelled
    ]
    for cell in cells:
        cell.check()  # bad input fails now, not hours in
    limits = [
        f"{n:,} {unit}" for n, unit in [(evals, "evaluations"), (generations, "generations")] if n
    ]
    budget = " or ".join(limits) or "10,000 evaluations per variable"
    sizes = ", ".join(map(str, sorted({cell.dim for cell in cells})))
    text = f"D = {sizes}; {runs} runs of {budget}; seed {seed}; {cells[0].settings()['dtype']}."
    experiment = Experiment("Comparison", text, cells, _tables, _figures)
    return conduct("jaxde compare", [experiment], out, executor, progress)

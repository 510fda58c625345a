"""Any algorithms on any problems."""

import functools
import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxde import problems as builtin
from jaxde.backend.devices import off_accelerator
from jaxde.core import checks
from jaxde.core.problem import Problem
from jaxde.core.protocol import Algorithm
from jaxde.core.types import Workers
from jaxde.evaluate.host.function import Host
from jaxde.planning.choice import as_algorithm
from jaxde.study import plots, statistics
from jaxde.study.cells import Cell, Outcome
from jaxde.study.document import Figure, Table
from jaxde.study.ranks import Ranks
from jaxde.study.statistics import Grid
from jaxde.study.study import Experiment, Study, conduct
from jaxde.variables.bounds import make_domain

_FLOOR = "Errors below the accuracy count as equal."
_ROUNDING = 1e-5  # relative, of an optimum or of values in float32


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
    with off_accelerator():  # so that the study opens alike on every device
        value = given.fun(jax.device_put(domain.structure.unflatten(space.rounded(x, np))))
    return given, f"f(probe)={np.ravel(jax.device_get(value))[0]:.5g}"


def _is_beaten(problem: Problem, row: dict[str, Outcome]) -> bool:
    """Whether some run ended clearly below the stated optimum, which then cannot be right."""
    slack = abs(problem.accuracy) + _ROUNDING * abs(problem.optimum)
    return any(outcome.scores.min() < -slack - 1e-6 for outcome in row.values())


def _with_floors(problems: dict[str, Problem], grid: Grid) -> Grid:
    """Errors below a problem's accuracy count as equal."""
    floors = {
        name: -np.inf if _is_beaten(p, grid[name]) else p.accuracy for name, p in problems.items()
    }
    return {
        name: {label: outcome._replace(floor=floors[name]) for label, outcome in row.items()}
        for name, row in grid.items()
    }


def _tables(problems: dict[str, Problem], control: str | None, grid: Grid) -> list[Table]:
    names, grid = statistics.labels(grid), _with_floors(problems, grid)
    summary = statistics.summary_table(grid, {name: p.accuracy for name, p in problems.items()})
    doubts = [
        f" Runs ended below the stated optimum of {name}, so its successes and targets mean "
        "nothing, and its errors are compared as they are: give the Problem its true optimum."
        for name, problem in problems.items()
        if _is_beaten(problem, grid[name])
    ]
    tables = [summary._replace(note=summary.note + "".join(doubts))]
    if len(names) > 1:
        ranks = Ranks.of(statistics.mean_errors(grid), names)
        judged = [] if control is None else [statistics.control_table(grid, control)]
        judged += statistics.tests_table(grid, exact=True), statistics.duels_table(grid)
        judged.append(ranks.table())
        if ranks.friedman is not None:
            judged += [ranks.nemenyi(), *([] if control is None else [ranks.against(control)])]
        tables += [table._replace(note=f"{table.note} {_FLOOR}") for table in judged]
    return tables


def _figures(problems: dict[str, Problem], grid: Grid) -> list[Figure]:
    grid = _with_floors(problems, grid)
    ranks = Ranks.of(statistics.mean_errors(grid), statistics.labels(grid))
    ranked = [] if ranks.friedman is None else [plots.critical_difference(ranks)]
    # A figure's place is in the name of its file, so a new kind comes last.
    return [plots.convergence(grid), *plots.all_parameters(grid), *plots.targets(grid), *ranked]


def _control(given: object, labelled: list[tuple[str, Algorithm]]) -> str:
    """Its label."""
    for fits in (
        lambda label, algorithm: given is algorithm or given == label,
        lambda label, _: str(getattr(given, "name", given)).strip().lower() == label.lower(),
    ):
        if len(found := [label for label, a in labelled if fits(label, a)]) == 1:
            return found[0]
    names = ", ".join(repr(label) for label, _ in labelled)
    raise ValueError(f"control must be one of the algorithms, {names}, not {given!r}")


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
    gradient: bool = True,
    control: str | Algorithm | None = None,
) -> Study:
    """Run every algorithm on every problem, and compare them.

    Args:
        algorithms: names and algorithm objects, or a dict of them by label.
        problems: names and ``jaxde.problems.Problem`` objects. A suite's name, such as
            "cec2017", stands for all of its problems.
        dim: the number of variables of the named problems whose size is not fixed.
        runs: independent runs of each algorithm on each problem.
        seed: a whole number, from 0. Every cell uses the same one.
        max_evals: the budget of a run; 10,000 per variable if no budget is given.
        max_generations: a budget in generations.
        progress: show a progress bar on standard error.
        out: a folder for the cells and the report. The same call goes on from what is there.
        executor: a ``concurrent.futures`` executor or a Dask client to spread the cells over.
        gradient: False keeps ``auto`` from differentiating the problems, as its rivals never do.
        control: the label of your own algorithm. Each rival is then tested against it.

    >>> study = jaxde.study.compare(["de", "jde"], ["sphere"], dim=2, runs=3, max_evals=500)
    >>> study.errors("jde", "sphere").shape
    (3,)
    """
    if isinstance(algorithms, Mapping):
        labelled = [(str(k), as_algorithm(a)) for k, a in _listed("algorithm", algorithms.items())]
    else:
        labelled = [(a.name, a) for a in map(as_algorithm, _listed("algorithm", algorithms))]
    listed = [one for given in _listed("problem", problems) for one in builtin.expanded(given)]
    chosen = [_problem(given, dim) for given in listed]
    _unique("algorithm", [label for label, _ in labelled], "drop one, or label them in a dict")
    _unique("problem", [problem.name for problem, _ in chosen], "drop one, or rename it")
    control = None if control is None else _control(control, labelled)
    runs, seed = checks.count("runs", runs), checks.count("seed", seed, 0)
    evals = None if max_evals is None else checks.count("max_evals", max_evals)
    generations = (
        None if max_generations is None else checks.count("max_generations", max_generations)
    )
    cells = [
        Cell(
            label,
            algorithm,
            problem,
            runs,
            seed,
            evals,
            generations,
            fingerprint,
            bool(gradient),
            any(problem is a for a in listed),
        )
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
    named = {problem.name: problem for problem, _ in chosen}
    reports = functools.partial(_tables, named, control), functools.partial(_figures, named)
    experiment = Experiment("Comparison", text, cells, *reports)
    return conduct("jaxde compare", [experiment], out, executor, progress)

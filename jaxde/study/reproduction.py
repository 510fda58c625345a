"""Rerunning a paper."""

import os
from collections.abc import Sequence

import jax

from jaxde import problems
from jaxde.core import checks
from jaxde.core.types import Workers
from jaxde.study.papers import addsde, ade, comp3jde, dn_dade, nmside, origin_bias
from jaxde.study.papers.protocol import Protocol
from jaxde.study.study import Study, conduct

PAPERS = {
    "dn-dade": dn_dade.PROTOCOLS,
    "ade": ade.PROTOCOLS,
    "comp3jde": comp3jde.PROTOCOLS,
    "addsde": addsde.PROTOCOLS,
    "nmside": nmside.PROTOCOLS,
    "origin-bias": origin_bias.PROTOCOLS,
}


def _chosen_functions(functions: Sequence[str], protocols: list[Protocol]) -> list[str]:
    offered = list(dict.fromkeys(name for protocol in protocols for name in protocol.functions))
    short = {name.removeprefix("cec2005-"): name for name in problems.names()}
    spelled = (short.get(str(name).strip().lower(), name) for name in functions)
    return [checks.known("function of this experiment", name, offered) for name in spelled]


def reproduce(
    paper: str,
    *,
    out: str | os.PathLike[str] | None = None,
    quick: bool = False,
    table: int | Sequence[int] | None = None,
    functions: Sequence[str] | None = None,
    runs: int | None = None,
    seed: int = 0,
    executor: Workers = None,
    progress: bool = False,
    float32: bool = False,
) -> Study:
    """Rerun a paper's experiments, and set the results beside the reported ones.

    Args:
        paper: "dn-dade", "ade", "comp3jde", "addsde", "nmside", "all" of these five, or
            "origin-bias", the check of every algorithm on centred and shifted functions.
        quick: a few functions and runs only.
        table: one or several of the paper's tables, by number.
        functions: some of its functions, such as "f9" or "sphere".
        runs: a number of runs other than the paper's.
        float32: compute in float32, as a TPU must, and not in the papers' float64.
        seed: a whole number, from 0.
        out: a folder for the cells and the report. The same call goes on from what is there.
        executor: a ``concurrent.futures`` executor or a Dask client to spread the cells over.
        progress: show a progress bar on standard error.

    >>> study = jaxde.study.reproduce("ade", functions=["sphere"], runs=3)
    >>> "Who beats whom" in str(study)
    True
    """
    paper = checks.known("paper", paper, [*PAPERS, "all"])
    names = [name for name in PAPERS if name != "origin-bias"] if paper == "all" else [paper]
    protocols = [protocol for name in names for protocol in PAPERS[name]]
    if table is not None:
        numbers = sorted({str(number) for protocol in protocols for number in protocol.numbers})
        given = table if isinstance(table, list | tuple) and table else [table]
        wanted = {int(checks.known(f"table of {paper}", number, numbers)) for number in given}
        protocols = [protocol for protocol in protocols if wanted & set(protocol.numbers)]
    if functions is not None:
        functions = _chosen_functions(
            [functions] if isinstance(functions, str) else functions, protocols
        )
        if not functions:
            raise ValueError("name at least one function, or leave functions out")
    runs = None if runs is None else checks.count("runs", runs)
    with jax.enable_x64(not float32):
        planned = [p.plan(quick, functions, runs, checks.count("seed", seed, 0)) for p in protocols]
        experiments = [experiment for experiment in planned if experiment.cells]
        return conduct(f"jaxde reproduce {paper}", experiments, out, executor, progress)

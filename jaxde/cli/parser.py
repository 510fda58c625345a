"""The commands and their options."""

import argparse
import re
from typing import Any, NoReturn

import jaxde
from jaxde.cli import commands, run
from jaxde.core import checks

_RUN_EXAMPLES = """\
  jaxde run cec2005-f9 --dim 30 --algorithm dn-dade --runs 50
  jaxde run rastrigin --dim 10 --algorithm de --set F=0.7 --max-evals 3e5 --json
  jaxde run model.py:loss --bounds=-5:5 --dim 8
  jaxde run simulator.py:cost --bounds=0:1,10:20 --workers 4 --checkpoint cost.npz
"""
_COMPARE_EXAMPLES = """\
  jaxde compare --algorithms jde,jso --problems cec2005-f1,cec2005-f9 --dim 30 --out results/two
  jaxde compare --algorithms jso,l-shade,jade --problems cec2022 --dim 10 --control jso
"""
_REPRODUCE_EXAMPLES = """\
  jaxde reproduce nmside --quick --out results/nmside
  jaxde reproduce dn-dade --table 1 --functions f6,f9 --runs 10 --out results/part
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, examples: str = "", **options: Any) -> None:
        epilog = examples and f"examples:\n{examples}"
        style = argparse.RawDescriptionHelpFormatter
        super().__init__(epilog=epilog, formatter_class=style, allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -5:5 and -1e3 are values

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxde: error: {message} (see {self.prog} --help)\n")


def _count(text: str) -> int:
    try:
        return checks.count("it", float(text))
    except ValueError:
        message = f"{text!r} is not a positive whole number, such as 300000, 300_000 or 3e5"
        raise argparse.ArgumentTypeError(message) from None


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _add_sizes(parser: argparse.ArgumentParser, runs: int) -> None:
    add = parser.add_argument
    add("--dim", type=_count, help="the number of variables (30 for a built-in problem)")
    add("--runs", type=_count, default=runs, help=f"independent runs ({runs})")
    add("--max-evals", type=_count, metavar="N", help="evaluations a run (10,000 per variable)")
    add("--max-generations", type=_count, metavar="N", help="generations a run")


def _add_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="a built-in problem, or FILE.py:FUNCTION in JAX, NumPy or plain Python")
    add("--algorithm", default="auto", metavar="NAME", help="see jaxde list (auto)")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="an algorithm's parameter")
    add("--bounds", metavar="LOW:HIGH[,...]", help="one range for all variables, or one for each")
    _add_sizes(parser, runs=1)
    add("--target", type=float, help="stop at this value; for a built-in problem, this error")
    add("--tol", type=float, help="stop once the population spans this share of the box")
    add("--max-time", type=float, metavar="SECONDS", help="stop after this long")
    add("--workers", type=_count, metavar="N", help="evaluate FILE.py:FUNCTION in N processes")
    add("--checkpoint", metavar="FILE", help="save to this file, and resume from it")
    add("--json", action="store_true", help="print one JSON object")


def _add_compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--algorithms", type=_names, required=True, metavar="A,B,...")
    help_text = "problems, or the suites cec2005, cec2017, cec2022 and bbob"
    parser.add_argument("--problems", type=_names, required=True, metavar="P,Q,...", help=help_text)
    parser.add_argument("--control", metavar="A", help="test each of the others against this one")
    _add_sizes(parser, runs=25)
    help_text = "keep auto from differentiating the problems"
    parser.add_argument("--no-gradient", dest="gradient", action="store_false", help=help_text)


def _add_reproduce(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paper", help="dn-dade, ade, comp3jde, addsde, nmside, all, or origin-bias")
    add("--quick", action="store_true", help="a few functions and runs; not the full protocol")
    add("--table", type=_names, metavar="N,M,...", help="only these tables of the paper")
    add("--functions", type=_names, metavar="F,G,...", help="only these functions")
    add("--runs", type=_count, help="independent runs (as in the paper)")


def make_parser() -> argparse.ArgumentParser:
    """The parser of ``jaxde``."""
    examples = _RUN_EXAMPLES + _COMPARE_EXAMPLES + _REPRODUCE_EXAMPLES
    parser = _Parser(examples, prog="jaxde", description="Adaptive differential evolution for JAX.")
    parser.add_argument("--version", action="version", version=f"jaxde {jaxde.__version__}")
    group: Any = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary, command, add_options, examples in [
        ("run", "minimise one problem", run.run, _add_run, _RUN_EXAMPLES),
        ("compare", "compare algorithms", commands.compare, _add_compare, _COMPARE_EXAMPLES),
        ("reproduce", "rerun a paper", commands.reproduce, _add_reproduce, _REPRODUCE_EXAMPLES),
    ]:
        sub = group.add_parser(name, help=summary, description=summary, examples=examples)
        sub.set_defaults(command=command)
        add_options(sub)
        sub.add_argument("--seed", type=int, default=0, help="the random seed (0)")
        sub.add_argument("--float32", action="store_true", help="compute in float32, not float64")
        if name != "run":
            sub.add_argument(
                "--out", metavar="DIR", help="a folder for the results; resumes from it"
            )
    listing = group.add_parser("list", help="list the algorithms and problems")
    listing.add_argument("--json", action="store_true", help="print one JSON object")
    listing.set_defaults(command=commands.list_names)
    kept = group.add_parser("cache", help="show or clear the cache of compiled programs")
    kept.add_argument("action", nargs="?", choices=["show", "clear"], default="show")
    kept.set_defaults(command=commands.show_cache)
    return parser

"""The examples in the manual and in ``scripts/`` run, and the manual's links lead somewhere."""

import inspect
import re
import runpy
import shlex

import jax
import pytest
from matplotlib import pyplot

import jaxde
from jaxde.cli.parser import make_parser
from scripts import reference
from scripts.manual import EXAMPLE
from tests.helpers import ROOT, cases

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = [page for page in PAGES[1:] if "```text" in page.read_text()]  # the guides
# The other pages show numbers that depend on a processor's rounding.
CONVERGED = "README.md", "first-steps.md", "fitting.md", "pipelines.md"
VALUE = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?|'\w+'")


def assert_shown(printed, block, converged):
    """The words are the page's, and where the search has converged so are the numbers."""
    shown = block.strip().removeprefix("```text").removesuffix("```")
    words = [re.findall(r"[^\W\d]+|#", VALUE.sub("#", text)) for text in (printed, shown)]
    assert words[0] == words[1]
    if converged:
        here, there = (
            [float(a.replace(",", "")) for a in VALUE.findall(t)] for t in (printed, shown)
        )
        assert here == pytest.approx(there, rel=0.05, abs=1e-4)


@pytest.mark.parametrize("page", cases(PAGES, slow=SLOW), ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": __name__}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for line in re.findall(
        r"^(?:scripts/run )?jaxde ((?:run|compare|reproduce|list|cache)[^#\n]*)",
        text,
        re.M,
    ):
        make_parser().parse_args(shlex.split(line))
    with jax.enable_x64(False):  # as a user would run it
        for _, code, shown in EXAMPLE.findall(text):
            capsys.readouterr()
            exec(code, names)
            if shown:
                assert_shown(capsys.readouterr().out, shown, page.name in CONVERGED)
    pyplot.close("all")


def public():
    for module in (
        jaxde,
        jaxde.algorithms,
        jaxde.operators,
        jaxde.problems,
        jaxde.study,
        jaxde.compat,
    ):
        for name in module.__all__:
            if not inspect.ismodule(thing := getattr(module, name)):
                yield pytest.param(thing, id=name)


@pytest.mark.parametrize("thing", list(public()))
def test_a_public_name_has_its_arguments_described_an_example_and_a_page(thing):
    pages = "".join(page.read_text() for page in PAGES)
    assert (
        re.search(rf"^<!-- api jaxde\S*\.{thing.__name__} ", pages, re.M) and ">>>" in thing.__doc__
    )
    if thing not in (jaxde.Status, jaxde.Context):
        for name in inspect.signature(thing).parameters:
            assert name.startswith("_") or re.search(rf"^ +\**{name}: ", thing.__doc__, re.M), name


@pytest.mark.parametrize("page", reference.PAGES, ids=lambda page: page.name)
def test_a_generated_page_is_current(page):
    assert page.read_text(encoding="utf-8") == reference.renewed(page), "run scripts/reference.py"


@pytest.mark.slow
def test_tuning_a_training_loop():
    with jax.enable_x64(False):  # as a user would run it
        usual, tuned = runpy.run_path(ROOT / "scripts" / "tune_training.py")["main"]()
    assert tuned < usual / 3

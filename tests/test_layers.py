"""Imports point down the list in docs/architecture.md, and JAX's internals stay in one folder."""

import ast
import graphlib
import importlib
import re

import pytest

from tests.helpers import ROOT

ORDER = ["cli", "study", "compat", "api", "problems", "fitting", "runtime", "storage", "engine"]
ORDER += [
    "planning",
    "evaluate",
    "algorithms",
    "local",
    "operators",
    "variables",
    "core",
    "numerics",
    "backend",
]
SOURCES = [path for path in (ROOT / "jaxde").rglob("*.py") if not path.name.startswith("_")]
SOURCES += (ROOT / "jaxde").glob("*/**/__init__.py")
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in SOURCES
}
INTERNALS = (
    r"jax\.(_src|experimental|extend|interpreters|core)\b|jaxlib\.|__version_info__|\bxla_\w"
    r"|\.(eqns|invars|outvars|primitive)\b|contextvars"
)


def layer(path):
    return path.relative_to(ROOT / "jaxde").parts[0].removesuffix(".py")


def imported(source):
    """The layers that it names, and those that define what it gets from them."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (a.name.split(".")[1] for a in node.names if a.name.startswith("jaxde."))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jaxde"):
            for alias in node.names:
                yield f"{node.module}.{alias.name}".split(".")[1]
                thing = getattr(importlib.import_module(node.module), alias.name, None)
                if (home := str(getattr(thing, "__module__", ""))).startswith("jaxde."):
                    yield home.split(".")[1]


def test_a_reexport_is_followed():
    assert set(imported("from jaxde.api.setup import Job")) == {"api", "engine"}


@pytest.mark.parametrize("own", ORDER)
def test_imports_point_down(own):
    allowed = set(ORDER[ORDER.index(own) :])
    if own in ("cli", "study", "compat", "problems"):
        allowed -= {"engine"}
    paths = [path for path in SOURCES if layer(path) == own]
    assert paths
    for path in paths:
        assert set(imported(path.read_text(encoding="utf-8"))) <= allowed, path


def run_time_imports(tree):
    """The modules that a file imports when it or its functions run."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            yield from run_time_imports(node)


def test_no_modules_import_each_other_in_a_circle():
    imports = {
        name: set(run_time_imports(ast.parse(path.read_text(encoding="utf-8")))) & MODULES.keys()
        for name, path in MODULES.items()
    }
    assert "jaxde.api.campaigns.asynchronous" in imports["jaxde.api.call"]
    graphlib.TopologicalSorter(imports).prepare()


def test_every_layer_is_listed():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert set(map(layer, SOURCES)) == set(ORDER)
    assert all(re.search(rf"`{name}(\.py)?`", table) for name in ORDER)


def test_only_the_backend_knows_internals():
    for path in SOURCES:
        if layer(path) != "backend":
            assert not re.findall(INTERNALS, path.read_text(encoding="utf-8")), path

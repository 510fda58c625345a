"""Imports point down the list in docs/architecture.md."""

import ast

from tests.helpers import ROOT

DOORS = ["fit", "minimize", "solver", "relay", "request"]
ORDER = ["cli", "study", "compat", *DOORS, "problems", "runtime", "engine", "objective"]
ORDER += ["algorithms", "operators", "core", "numerics"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxde"):
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)


def test_imports_point_down():
    for path in (ROOT / "jaxde").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxde").parts[0].removesuffix(".py")
        if not own.startswith("__"):
            allowed = set(ORDER[ORDER.index(own) :])
            if own in ("cli", "study", "compat", "problems"):
                allowed -= {"runtime", "engine", "objective"}
            assert set(imports(path)) <= allowed, path

"""The README's commands install tested versions, from wherever the user's packages come."""

import re
import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.helpers import ROOT


def test_every_dependency_is_pinned_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    lines = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    groups = project["project"]["dependencies"], *project["dependency-groups"].values()
    for wanted in (Requirement(line) for group in groups for line in group):
        own = [pin for pin in pins if pin.name == canonicalize_name(wanted.name)]
        assert own, f"{wanted.name} has no pin: run scripts/pin"
        assert all(str(pin.specifier).removeprefix("==") in wanted.specifier for pin in own)
    assert not any(pin.url or re.search("nvidia|cuda|libtpu", pin.name) for pin in pins)

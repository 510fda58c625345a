"""Telling the user's own modules from installed ones, and what their code names."""

import sys
import sysconfig
import types
from pathlib import Path

OF_ALGORITHMS = "jaxde.algorithms.", "jaxde.operators.", "jaxde.local.", "jaxde.numerics."
_STANDARD = sysconfig.get_path("stdlib")


def is_users(name: str) -> bool:
    """Whether a module is the user's script, notebook or project."""
    if name.partition(".")[0] in (*sys.stdlib_module_names, "jaxde"):
        return False
    file = getattr(sys.modules.get(name), "__file__", None)
    if file is None:
        return name == "__main__" or name not in sys.modules
    installed = file.startswith(_STANDARD) or {"site-packages", "dist-packages"} & {
        *Path(file).parts
    }
    return file.endswith(".py") and not installed


def names_in(code: types.CodeType) -> set[str]:
    """Every name and text in some code, by which it could reach a global or an attribute."""
    inner = [
        names_in(c) if isinstance(c, types.CodeType) else {c}
        for c in code.co_consts
        if isinstance(c, types.CodeType | str)
    ]
    return set(code.co_names).union(*inner)

"""Telling the user's own modules from installed ones."""

import sys
import sysconfig
from pathlib import Path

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

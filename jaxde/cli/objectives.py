"""A user's function from a file, and its bounds from the command line."""

import sys
import types
from pathlib import Path
from typing import Any

from jaxde.core import capacity


def load_function(reference: str) -> Any:
    """The function that ``FILE.py:FUNCTION`` names."""
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(f"name the function too, as in {reference.rstrip(':')}:loss")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise ValueError(f"there is no file {file}")
    sys.path.insert(0, str(path.parent))  # as for a script, so that it finds its neighbours
    # Dataclasses need the module registered while it runs. Afterwards it must not be, so that
    # workers are sent its functions whole.
    module = sys.modules["_jaxde_objective"] = types.ModuleType("_jaxde_objective")
    module.__file__ = str(path)
    source = path.read_bytes()
    try:
        text = source.decode("utf-16") if source[:2] in (b"\xff\xfe", b"\xfe\xff") else source
        exec(compile(text, path, "exec"), vars(module))
    except Exception as error:
        raise ValueError(f"{file} could not be loaded: {type(error).__name__}: {error}") from error
    finally:
        del sys.modules[module.__name__]
    if not callable(getattr(module, name, None)):
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        raise ValueError(f"{file} has no function {name!r}; it defines {', '.join(own) or 'none'}")
    return getattr(module, name)


def parse_bounds(text: str, dim: int | None) -> list[tuple[float, float]]:
    """``LOW:HIGH``, repeated ``dim`` times, or one such range for each variable."""
    try:
        pairs = [(float(a), float(b)) for a, b in (part.split(":") for part in text.split(","))]
    except ValueError:
        raise ValueError(f"--bounds takes ranges such as -5:5 or 0:1,10:20, not {text!r}") from None
    if len(pairs) == 1:
        if dim is None:
            raise ValueError("--bounds has one range: add --dim, the number of variables")
        capacity.require_variables(dim)
        return pairs * dim
    if dim not in (None, len(pairs)):
        raise ValueError(f"--bounds has {len(pairs)} ranges, but --dim is {dim}")
    return pairs

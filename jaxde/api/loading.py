"""``load``: a result from its file."""

import os
from typing import Any

from jaxde.core import files, keeping
from jaxde.core.front import Front
from jaxde.core.result import Result
from jaxde.fitting.result import Fit

_KINDS: dict[str, Any] = {"Result": Result, "Front": Front, "Fit": Fit}


def load(path: str | os.PathLike[str]) -> Any:
    """The ``Result``, ``Front`` or ``Fit`` that ``save`` wrote, with NumPy's arrays.

    The file holds no code, so it is safe to open one from anywhere. A damaged one, or one from a
    newer release, raises a ``ValueError``.

    Args:
        path: the file.

    >>> import pathlib, tempfile
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm="de", max_evals=500)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(path := pathlib.Path(folder, "best.npz"))
    ...     bool(jaxde.load(path).fun == result.fun)
    True
    """
    header, arrays = files.load(path := files.resolved(path), "result")
    try:
        fields = {name: keeping.unpacked(a, arrays) for name, a in header["fields"].items()}
        return _KINDS[header["class"]]._from_stored(fields)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise files.damaged(path, "result") from error

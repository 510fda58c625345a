"""What a checkpoint keeps of the user's code and data, to know its job again."""

import dataclasses
import math
import types
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core.contents import attributes
from jaxde.core.files import arrays_in, digest
from jaxde.core.modules import is_users
from jaxde.evaluate.evaluator import Evaluator

_DEPTH = 6


def _attributes(thing: object) -> dict[str, Any]:
    record = dataclasses.is_dataclass(thing) or isinstance(thing, types.SimpleNamespace)
    if isinstance(thing, type) or not (record or is_users(type(thing).__module__)):
        return {}
    return attributes(thing)


def _numbers(thing: object, depth: int) -> list[Any]:
    """Text is left out: a path or a name often differs between two processes of one job."""
    if isinstance(thing, jax.Array | np.ndarray | np.number | np.bool_ | int | float):
        return [thing]
    if hasattr(thing, "select_dtypes"):  # a data frame
        return [np.asarray(thing.select_dtypes("number"))]
    if hasattr(thing, "to_numpy"):
        return [np.asarray(thing)]
    if not isinstance(thing, list | tuple):
        thing = list((thing if isinstance(thing, dict) else _attributes(thing)).values())
    return [number for item in thing for number in _numbers(item, depth - 1)] if depth else []


def inside_objects(args: tuple[Any, ...]) -> dict[str, str]:
    """A hash for each attribute of those objects in ``args`` that ``digest`` cannot see into."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(args):
        parts = {f".{name}": part for name, part in _attributes(leaf).items()}
        for name, part in ({"": leaf} if hasattr(leaf, "to_numpy") else parts).items():
            found[f"args{jax.tree_util.keystr(path)}{name}"] = digest(_numbers(part, _DEPTH))
    return found


def _sketch(array: np.ndarray) -> tuple[float, float]:
    """A number that any real change of an entry changes, and how far rounding might move it."""
    exact = not jnp.issubdtype(array.dtype, jnp.inexact)
    eps = 0 if exact else float(jnp.finfo(array.dtype).eps)
    parts = [array.real, array.imag] if array.dtype.kind == "c" else [array]
    values = np.nan_to_num(np.ravel(parts).astype(float), nan=math.pi)
    sizes = np.sign(values) * (1000 + np.log(np.where(values == 0, 1, np.abs(values))))
    total = float(sizes @ np.cos(np.arange(len(sizes))))
    return total, (8 * eps + 1e-11) * math.sqrt(len(sizes))


class Code(NamedTuple):
    """The traced functions of a job, with all the numbers in them and the constraints' limits."""

    form: str  # a hash of the operations
    numbers: str  # and one of the numbers
    sketches: list[tuple[float, float]]  # one for each array
    complete: bool  # nothing runs in Python, where more could hide

    @classmethod
    def of(cls, evaluator: Evaluator) -> "Code":
        """The fingerprint of an evaluator's functions."""
        portraits = [program.portrait for program in evaluator.programs]
        numbers = list(arrays_in((evaluator, [portrait.numbers for portrait in portraits])))
        form = digest([[p.form for p in portraits], [str(array.shape) for array in numbers]])
        complete = not evaluator.on_host and not any(p.calls_back for p in portraits)
        return cls(form, digest(numbers), list(map(_sketch, numbers)), complete)

    def is_certainly(self, other: "Code") -> bool:
        """Whether they compute the same. It spares a test of values, which rounding could fail."""
        return self.complete and (self.form, self.numbers) == (other.form, other.numbers)

    def has_other_data(self, other: "Code") -> bool:
        """Whether the same operations work on other numbers. On a plateau, values would agree."""
        pairs = zip(self.sketches, other.sketches, strict=True)
        return self.form == other.form and any(abs(a - b) > slack for (a, slack), (b, _) in pairs)

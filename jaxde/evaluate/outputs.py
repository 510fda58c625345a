"""The gate for what users' functions return."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_PARETO = "For several objectives, call jaxde.pareto"


class OutputError(TypeError):
    """A function returns something other than real numbers."""


class ShapeError(ValueError):
    """A function returns too many numbers, or too few."""


def _described(output: object) -> str:
    if isinstance(output, list | tuple) and len(output) <= 6:
        return f"a {type(output).__name__} of ({', '.join(map(_described, output))})"
    if isinstance(output, jax.Array | np.ndarray):
        return f"an array of {output.dtype} with shape {output.shape}"
    return repr(output) if output is None or np.isscalar(output) else f"a {type(output).__name__}"


def _refusal(role: str, output: object) -> OutputError:
    wanted = "one for each point" if role == "objective" else "one or an array for each point"
    hint = "Is a return statement missing?" if output is None else "Return those alone."
    if role == "objective" and isinstance(output, tuple) and len(output) == 2:
        hint = "Return the value alone, or pass has_aux=True."
    if role == "objective" and isinstance(output, dict | tuple):
        hint += f" {_PARETO}."
    return OutputError(
        f"the {role} must return real numbers, {wanted}, "
        f"but it returned {_described(output)}. {hint}"
    )


def _several(output: object, shape: tuple[int, ...]) -> ShapeError:
    found = f"shape {shape}: reduce it to a scalar, for example with a sum"
    if isinstance(output, tuple):
        found = f"{_described(output)}, in all shape {shape}: return the value alone"
        found += ", or pass has_aux=True" * (len(output) == 2)
    return ShapeError(
        f"the objective must return one number for one point, but it returned {found}. {_PARETO}"
    )


def split_aux(output: object) -> tuple[Any, Any]:
    """The value and the rest, under ``has_aux=True``."""
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise OutputError(
            "with has_aux=True the objective must return a pair (value, aux), but it returned "
            f"{_described(output)}"
        )
    return output[0], output[1]


def _of_batch(role: str, output: object, values: Array, rows: int) -> Array:
    if isinstance(output, tuple) and role == "objective":
        raise _refusal(role, output)
    fits = values.shape[:1] == (rows,) and (role != "objective" or values.size == rows)
    if not fits or isinstance(output, list | tuple):
        raise ShapeError(
            f"the batched {role} was given {rows} points and returned {_described(output)}; it "
            f"must return one array with an entry for each point, shape ({rows},)"
            + (f". {_PARETO}" if role == "objective" else f" or ({rows}, m)")
        )
    return values


def traced(role: str, output: object, rows: int | None = None) -> Array:
    """What a JAX function returned for one point, or a batched one for so many."""

    def convert(part: Any) -> Array:
        if isinstance(part, list | tuple) and part:
            return jnp.concatenate([jnp.ravel(convert(item)) for item in part])
        numeric = isinstance(part, jax.Array | np.ndarray | np.generic | int | float)
        if not numeric or np.dtype(getattr(part, "dtype", float)).kind in "cOSUMm":
            raise _refusal(role, output)
        return part if isinstance(part, jax.Array) else jnp.asarray(part)

    values = convert(output)
    if rows is not None:
        return _of_batch(role, output, values, rows)
    if role == "objective" and values.size != 1:
        raise _several(output, values.shape)
    return values


def numbers(role: str, output: object) -> np.ndarray:
    """What a Python function returned, as new floats. A masked entry is a NaN."""

    if type(output) is np.ndarray and output.dtype.kind == "f":
        return output.astype(float)

    def convert(part: Any) -> np.ndarray:
        if isinstance(part, list | tuple) and not all(isinstance(a, float) for a in part):
            items = [convert(item) for item in part]
            even = len({item.shape for item in items}) == 1
            return np.stack(items) if even else np.concatenate([item.ravel() for item in items])
        array = np.asarray(part)
        objects = array.dtype.kind == "O" and all(hasattr(a, "__float__") for a in array.flat)
        if array.dtype.kind in "cOSUMm" and not objects:
            raise _refusal(role, output)
        if isinstance(part, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(part), np.nan, array.astype(float))
        return array.astype(float)

    return convert(output)


def of_point(role: str, output: object) -> np.ndarray:
    """The outputs for one point, as a matrix of one row."""
    values = numbers(role, output)
    if role == "objective" and values.size != 1:
        raise _several(output, values.shape)
    return values.reshape(1, -1)


def of_rows(role: str, output: object, given: tuple[int, ...]) -> np.ndarray:
    """The outputs of a vectorized function, a row for each point."""
    values, n = numbers(role, output), given[0]
    if values.shape[:1] != (n,) or (role == "objective" and values.ndim != 1):
        raise ShapeError(
            f"the vectorized {role} was given points of shape {given} and returned shape "
            f"{values.shape}; it must return shape {(n,)}"
            + ("" if role == "objective" else f" or ({n}, m)")
            + ", with one entry for each row"
            + f". {_PARETO}" * (role == "objective")
        )
    return values.reshape(n, -1)


def with_constraints(output: object, given: tuple[int, ...] | None) -> np.ndarray:
    """A pair of value and constraints, as rows. ``given`` is the shape of a vectorized call."""
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise OutputError(
            f"with with_constraints=True the objective must return a pair (value, g), but it "
            f"returned {_described(output)}"
        )
    pairs = zip(("objective", "constraint"), output, strict=True)
    return np.hstack([of_rows(*pair, given) if given else of_point(*pair) for pair in pairs])


def stacked(role: str, blocks: list[np.ndarray]) -> np.ndarray:
    """Blocks of rows as one matrix. A bare number, such as a NaN, stands for all of its row."""
    widths = {block.shape[1] for block in blocks}
    if len(widths - {1}) > 1:
        raise ShapeError(f"the {role} must always return as many values, not {sorted(widths)}")
    if len(widths) > 1:
        blocks = [np.broadcast_to(block, (len(block), max(widths))) for block in blocks]
    return np.concatenate(blocks)

"""Users' JAX functions, traced once and then held as data."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params

from jaxde.core.space import Space
from jaxde.core.struct import Struct, is_traced, static

_ADVICE = "If it is written with NumPy or plain Python, wrap it: jaxde.host(fun)."


class UntraceableError(TypeError):
    """JAX cannot trace a user's function."""


def equations(jaxpr: Any, repeats: float = 1) -> Iterator[tuple[Any, float]]:
    """Every equation, nested ones too, with a guess at how often it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        loops = 100 if equation.primitive.name == "while" else equation.params.get("length", 1)
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner, repeats * loops)


def extent(equation: Any, variables: Any = None) -> int:
    """The number of entries in the largest array that an equation touches."""
    variables = variables or (*equation.invars, *equation.outvars)
    return max((math.prod(getattr(v.aval, "shape", ())) for v in variables), default=0)


class Program:
    """A function of one flat point. Compiled loops are cached by its identity."""

    def __init__(self, jaxpr: Any, shape: tuple[int, ...]) -> None:
        self.jaxpr, self.shape = jaxpr, shape
        sizes = [(extent(equation), repeats) for equation, repeats in equations(jaxpr)]
        self.work = sum(size * repeats for size, repeats in sizes)
        self.peak = max((extent(e, e.outvars) for e, _ in equations(jaxpr)), default=0)
        self.differentiable: bool | None = None


class Traced(Struct):
    """A program with the values that it reads: what the function closes over, and ``args``."""

    program: Program = static()
    constants: list[Any]
    inputs: list[Any]

    def __call__(self, x: Array, key: Array | None = None) -> Array:
        extra = [] if key is None else [key]
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, x, *self.inputs, *extra)[0]

    def has_gradient(self, space: Space) -> bool:
        """Whether reverse mode works: a callback or a ``while_loop`` can rule it out."""
        if self.program.differentiable is None:
            point = jax.ShapeDtypeStruct((space.dim,), space.dtype)
            try:
                jax.eval_shape(jax.grad(lambda x, f: f(x).astype(x.dtype).sum()), point, self)
                self.program.differentiable = True
            except (ValueError, TypeError, NotImplementedError):
                self.program.differentiable = False
        return self.program.differentiable


class _Key:
    """A value as part of a cache key: by equality where it is hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self.token = (type(value), value, hash(value))
        except TypeError:
            self.token = (type(value), None, id(value))

    def __hash__(self) -> int:
        return self.token[2]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.token == other.token


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | bool | int | float | complex)


@functools.lru_cache(maxsize=64)
def _slot(*signature: Any) -> list[tuple[Program, list[Any]]]:
    return []


def trace(
    role: str, fun: Callable[..., Any], space: Space, args: tuple[Any, ...], keyed: bool = False
) -> Traced:
    """Trace ``fun(x, *args)``, or ``fun(x, key, *args)``. As with ``jit``, once per signature."""
    if not callable(fun):
        raise TypeError(f"the {role} must be a function, not {fun!r}")
    leaves, structure = jax.tree.flatten((fun, args))
    inputs = [leaf for leaf in leaves if _is_numeric(leaf)]
    kinds = tuple(jax.typeof(leaf) if _is_numeric(leaf) else _Key(leaf) for leaf in leaves)
    layout = space.structure, space.shapes, space.dtype, jnp.result_type(float)
    slot = _slot(structure, kinds, layout, keyed)
    if slot:
        return Traced(*slot[0], inputs)

    def flat(x: Array, values: list[Any], *key: Array) -> Array:
        given = iter(values)
        f, rest = jax.tree.unflatten(
            structure, [next(given) if _is_numeric(a) else a for a in leaves]
        )
        return _as_array(role, f(space.unflatten(x), *key, *rest))

    point = jax.ShapeDtypeStruct((space.dim,), space.dtype)
    key = [jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))] if keyed else []
    try:
        closed, out = jax.make_jaxpr(flat, return_shape=True)(point, inputs, *key)
    except Exception as error:
        if _caused_by_tracer(error):
            cause = str(error).splitlines()[0]
            raise UntraceableError(f"JAX cannot trace the {role}: {cause} {_ADVICE}") from error
        error.add_note(f"This arose while JAX traced the {role}. {_ADVICE}")
        raise
    entry = Program(closed.jaxpr, out.shape), list(closed.consts)
    if not is_traced(closed.consts):
        slot.append(entry)
    return Traced(*entry, inputs)


def _as_array(role: str, value: Any) -> Array:
    if isinstance(value, list | tuple) and value:
        value = jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in value])
    if not _is_numeric(value) or jnp.iscomplexobj(value):
        raise TypeError(f"the {role} must return real numbers, not {value!r}")
    return jnp.asarray(value)


def _caused_by_tracer(error: BaseException | None) -> bool:
    if error is None:
        return False
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    words = ("Tracer", "JAX arrays are immutable")
    return any(word in str(error) for word in words) or _caused_by_tracer(error.__cause__)

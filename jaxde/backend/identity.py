"""Whether two traced programs, or two functions, compute the same thing.

Within a process that is a hashable signature. Between traces and processes it is a ``Portrait``.
"""

import functools
import hashlib
import re
import types
import uuid
import weakref
from collections.abc import Container
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.backend.jaxprs import ClosedJaxpr, Jaxpr, Literal, constants_in, equations
from jaxde.backend.tracing import eagerly, is_traced

_nested: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class Same:
    """Equal to another only for the very same object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


def has_rules(primitive: str) -> bool:
    """Whether it holds a user's rules for derivatives or batches, new objects in every trace."""
    return primitive.startswith(("custom_jvp", "custom_vjp", "custom_vmap"))


def _of_array(value: object) -> Any:
    if (
        is_traced(value)
        or not isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex)
        and not hasattr(value, "__array__")
    ):
        return Same(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with eagerly():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 32 else hashlib.sha256(data).digest()


def _of_function(fun: types.FunctionType) -> Any:
    """A function that is defined anew in each trace, such as a callback, by what it can reach."""
    cells: Any = fun.__closure__ or ()
    if fun.__code__.co_filename.startswith(jax.__path__[0]):  # JAX's wrappers never rebind theirs
        cells = [cell.cell_contents for cell in cells]
    else:
        cells = [Same(cell) for cell in cells]
    return (
        fun.__code__,
        Same(fun.__globals__),
        of_value([cells, fun.__defaults__, fun.__kwdefaults__]),
    )


def of_value(value: Any) -> Any:
    """A parameter of an equation. What may change while it stays equal goes by identity."""
    if value is None or type(value) in (int, str, bool, Same):
        return type(value), value
    if type(value) in (tuple, list):
        return tuple([of_value(item) for item in value])
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if value not in _nested:
            constants = tuple(map(_of_array, getattr(value, "consts", ())))
            _nested[value] = (
                of_jaxpr(value.jaxpr if isinstance(value, ClosedJaxpr) else value),
                constants,
            )
        return _nested[value]
    if isinstance(value, float | complex | np.generic):
        return type(value), repr(value)  # which tells the two zeros apart, and equals for NaN
    if isinstance(value, types.FunctionType):
        return _of_function(value)
    if type(value) is functools.partial:
        return of_value([value.func, value.args, value.keywords])
    if type(value) is dict:
        return dict, of_value(list(value.items()))
    if hasattr(value, "callback_func") and hasattr(value, "in_tree"):  # JAX's wrapper of one
        return of_value([value.callback_func, value.in_tree])
    if isinstance(value, tuple):
        return type(value), of_value(list(value))
    if isinstance(value, types.MethodType):
        return of_value(value.__func__), Same(value.__self__)
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value), value


def of_jaxpr(jaxpr: Jaxpr, lifted: Container[tuple[int, int]] = ()) -> Any:
    """A jaxpr's equations and their wiring, without the literals at the ``lifted`` places."""
    number = {var: index for index, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    parts: list[Any] = [tuple([var.aval for var in number]), len(jaxpr.constvars)]

    def read(atom: Any, place: tuple[int, int]) -> Any:
        if isinstance(atom, Literal):
            return atom.aval, None if place in lifted else _of_array(atom.val)
        return number[atom]

    for index, equation in enumerate(jaxpr.eqns):
        params = equation.params
        if has_rules(equation.primitive.name):  # `Program.rules` compares those by tracing them
            params = {
                name: params[name] for name in params.keys() & {"call_jaxpr", "call"}
            } or params
        inputs = tuple([read(atom, (index, i)) for i, atom in enumerate(equation.invars)])
        settings = tuple([(name, of_value(value)) for name, value in params.items()])
        parts.append((equation.primitive, inputs, settings, of_value(equation.ctx)))
        for i, var in enumerate(equation.outvars):
            number[var] = index, i  # type: ignore[assignment]
    return (*parts, *(read(atom, (-1, i)) for i, atom in enumerate(jaxpr.outvars)))


class Signature:
    """A closed jaxpr as a key: equal to that of any trace that computes the same."""

    def __init__(self, value: object) -> None:
        self._value = of_value(value)
        self._hash = hash(self._value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Signature) and self._value == other._value)

    def __reduce__(self) -> Any:  # it holds JAX's own objects. A copy equals no other trace's
        return Signature, (uuid.uuid4().hex,)


class Portrait(NamedTuple):
    """A jaxpr in a form that outlasts the process."""

    form: str  # its text, without the floats
    numbers: list[Any]  # those, and the arrays that the text leaves out, as of a nested ``jit``
    hides: bool  # whether there are such arrays
    calls_back: bool  # into Python, where anything may hide

    @classmethod
    def of(cls, jaxpr: Jaxpr, lifted: Container[tuple[int, int]]) -> "Portrait":
        """Without the literals at the ``lifted`` places."""
        places = {id(equation): index for index, equation in enumerate(jaxpr.eqns)}
        numbers, calls_back = [], False
        for equation, _ in equations(jaxpr):
            calls_back |= "callback" in equation.params
            for operand, atom in enumerate(equation.invars):
                if isinstance(atom, Literal) and (places.get(id(equation)), operand) not in lifted:
                    numbers.append(atom.val)
            numbers += constants_in(equation)
        floats, addresses = r"(?<= )[-+.\w]+(?=:(b?f|c)\d+\[\])", " at 0x[0-9a-f]+"
        form = re.sub(f"{floats}|{addresses}", "", str(jaxpr))
        hides = any(isinstance(a, jax.Array) or np.ndim(a) for a in numbers)
        return cls(form, numbers, hides, calls_back)

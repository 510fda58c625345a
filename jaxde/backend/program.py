"""A user's traced function, apart from its data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from jaxde.backend import identity
from jaxde.backend.jaxprs import (
    Interpreter,
    JaxprEqn,
    bind,
    equations,
    evaluate,
    extent,
    holds_data,
    names_devices,
    primitives_of,
)
from jaxde.backend.literals import Place, is_divisor
from jaxde.backend.substitution import SLOW

Transform = Callable[[Callable[..., Array]], Callable[..., Any]]


def _is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def untyped(value: Any) -> Any:
    """The words of a random key. Anything else stays as it is."""
    return jax.random.key_data(value) if _is_key(value) else value


def _typed(value: Any, var: Any) -> Any:
    """The reverse of ``untyped``, for the value of this variable."""
    return jax.random.wrap_key_data(value, dtype=var.aval.dtype) if _is_key(var.aval) else value


def _forward(total: Callable[..., Array]) -> Callable[..., Any]:
    return lambda x, *rest: jax.jvp(lambda x: total(x, *rest), (x,), (x,))


def _writes() -> None:
    from jax.experimental import io_callback

    io_callback(print, None)


class Program:
    """``program(data, x)``, or ``program(data, x, key)``, for one flat point.

    ``data`` holds the arrays that the function closes over, its ``args``, and then its literals.
    A random key among them is held as its words, so that all data can pass through NumPy.
    """

    def __init__(self, jaxpr: Any, places: list[list[Place]], keyed: bool) -> None:
        self.jaxpr, self.places, self.keyed = jaxpr, places, keyed
        self.shape: tuple[int, ...] = jaxpr.outvars[0].aval.shape
        found = list(equations(jaxpr))
        self.work = sum(extent(equation) * repeats for equation, repeats in found)
        self.peak = max((extent(equation, equation.outvars) for equation, _ in found), default=0)
        self._holds_data: dict[bool, bool] = {}
        self._names = {equation.primitive.name for equation, _ in found}
        self.has_slow_functions = not self._names.isdisjoint(SLOW)
        self.has_own_rules = any(map(identity.has_rules, self._names))
        self.reverse_only = any(name.startswith("custom_vjp") for name in self._names)
        self.has_solver = "while" in self._names  # a loop that lasts until it is content
        # The derivative of lineax's solve raises if a step has diverged, whatever `throw` says.
        self.is_implicit = self.has_solver and "linear_solve" in self._names
        self.draws = any(name.startswith(("random_", "threefry", "rng_")) for name in self._names)
        # JAX cannot vmap these in order, nor through a loop whose length differs between runs.
        self.sequential = bool(jaxpr.effects and self._names & primitives_of(_writes))
        self.has_effects = bool(jaxpr.effects) or any("callback" in name for name in self._names)
        self.names_devices = any(names_devices(equation) for equation, _ in found)
        self.explicit_axes = jax.sharding.get_abstract_mesh().explicit_axes
        self._data_vars = data = *jaxpr.constvars, *jaxpr.invars[1 + keyed :]
        self.specs = [v.aval.sharding.spec for v in data] + [PartitionSpec()] * len(places)
        self.repeats: dict[object, tuple[list[bytes], int]] = {}  # see `tracer._is_in_doubt`

    def __call__(self, data: list[Any], x: Array, key: Array | None = None) -> Array:
        jaxpr, consts, count = self.jaxpr, len(self.jaxpr.constvars), len(data) - len(self.places)
        leading = [x.astype(jaxpr.invars[0].aval.dtype), key][: 1 + self.keyed]
        given = [_typed(a, var) for a, var in zip(data[:count], self._data_vars, strict=True)]
        inputs = [*given[:consts], *leading, *given[consts:]]
        lifted = {
            place: jax.lax.index_in_dim(numbers, i, keepdims=False)
            for places, numbers in zip(self.places, data[count:], strict=True)
            for i, place in enumerate(places)
        }

        def rule(index: int, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
            inputs = [lifted.get((index, i), value) for i, value in enumerate(inputs)]
            inverted = (index, 1) in lifted and is_divisor(equation, 1)
            return [jax.lax.mul(*inputs)] if inverted else bind(equation, inputs)

        outputs = Interpreter(jaxpr, inputs).run(rule) if lifted else evaluate(jaxpr, inputs)
        return jnp.asarray(outputs[0])

    def _traced(self, transform: Transform) -> Any:
        """A transformation of the sum over a batch, traced; None if JAX cannot make it."""
        jaxpr, leading = self.jaxpr, 1 + self.keyed

        def kind(aval: Any, *rows: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*rows, *aval.shape), aval.dtype)

        def total(x: Array, data: list[Any], *keys: Array) -> Array:
            rows = jax.vmap(self, (None, *[0] * leading))(data, x, *keys)
            return rows.astype(x.dtype).sum()

        data = [kind(var.aval) for var in self._data_vars]
        data = [jax.eval_shape(untyped, a) if _is_key(a) else a for a in data]
        for places in self.places:
            index, operand = places[0]
            data.append(kind(jaxpr.eqns[index].invars[operand].aval, len(places)))
        x, *keys = (kind(var.aval, 2) for var in jaxpr.invars[:leading])
        try:
            return jax.make_jaxpr(transform(total))(x, data, *keys)
        except Exception:  # users' rules fail in their own ways
            return None

    @functools.cached_property
    def _gradient(self) -> Any:
        return self._traced(jax.value_and_grad)

    @functools.cached_property
    def _tangent(self) -> Any:
        return self._traced(_forward)

    def rules(self, derivatives: bool) -> object:
        """What the user's own rules make of a batch, and perhaps of its derivative along x."""
        found = derivatives and (self._gradient or self._tangent)
        return identity.of_value(found or self._traced(lambda total: total))

    @property
    def is_self_contained(self) -> bool:
        """Whether it only computes: it calls nothing back, and runs on any device."""
        return not (self.has_effects or self.names_devices or self.explicit_axes)

    def holds_data(self, derivatives: bool) -> bool:
        """Whether an array of the user's is built into it, or perhaps into its derivative."""
        if derivatives not in self._holds_data:
            # A rule for derivatives may close over an array that the function itself never reads.
            whole = derivatives and self.has_own_rules and (self._gradient or self._tangent)
            self._holds_data[derivatives] = holds_data(whole or self.jaxpr)
        return self._holds_data[derivatives]

    @functools.cached_property
    def portrait(self) -> identity.Portrait:
        """The program in a form that a checkpoint can keep."""
        return identity.Portrait.of(self.jaxpr, {place for some in self.places for place in some})

    @functools.cached_property
    def differentiable(self) -> bool:
        """Whether it has a reverse derivative. A callback or a ``while_loop`` rules that out."""
        return self._names <= _SMOOTH or self._gradient is not None

    @property
    def has_jacobian(self) -> bool:
        """Whether it has a derivative in either direction."""
        return self.differentiable or (not self.reverse_only and self._tangent is not None)


# Operations known to have a reverse derivative, which spares most programs a trial.
_SMOOTH = frozenset(
    """abs add broadcast_in_dim concatenate convert_element_type cos div dot_general exp integer_pow
    jit log max min mul neg pow reduce_sum reshape sin slice sqrt square squeeze sub tanh""".split()  # noqa: SIM905
)

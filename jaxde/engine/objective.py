"""The objective and the constraints together: from a batch of points to their fitness."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxde.core.random import Stream
from jaxde.core.space import Space
from jaxde.core.struct import Struct, is_traced, static
from jaxde.engine.constraints import Constraint, as_list, dense, violation
from jaxde.engine.host import Host, host, several_values
from jaxde.engine.traced import Traced, UntraceableError, trace


class Hosted(Struct):
    """A host function with its ``args``, of which only the traced ones pass through JAX."""

    call: Callable[..., np.ndarray] = static()
    inputs: list[Any]

    @classmethod
    def bind(cls, role: str, fun: Host, space: Space, args: tuple[Any, ...]) -> "Hosted":
        """Fix the function's arguments."""
        leaves, structure = jax.tree.flatten(args)
        inputs = [leaf for leaf in leaves if is_traced(leaf)]

        def call(x: np.ndarray, values: list[Any], deadline: float) -> np.ndarray:
            given = map(np.asarray, values)
            filled = (next(given) if is_traced(leaf) else leaf for leaf in leaves)
            return fun.evaluate(
                role, space, x, jax.tree.unflatten(structure, filled) if values else args, deadline
            )

        return cls(call, inputs)


class Term(Struct):
    """One function, which gives one number per point: the value, or a constraint's violation."""

    fun: Traced | Hosted
    limits: tuple[Array, Array] | None = None

    def _reduce(self, outputs: Any, xp: Any) -> Any:
        if self.limits is None:
            return outputs[:, 0]
        return violation(outputs, self.limits, xp).sum(axis=1)

    def on_device(self, x: Array, size: Array, keys: Array | None = None) -> Array:
        """For a batch inside JAX. A host function sees the first ``size`` rows alone."""
        if isinstance(self.fun, Traced):
            outputs = jax.vmap(self.fun)(x, keys).reshape(len(x), -1)
            return self._reduce(outputs.astype(x.dtype), jnp).astype(x.dtype)
        if not is_traced((self, x, size)):
            return jnp.asarray(self._padded(x, size))
        out = jax.ShapeDtypeStruct((len(x),), x.dtype)
        return jax.pure_callback(Term._padded, out, self, x, size, vmap_method="sequential")

    def _padded(self, x: Array, size: Array) -> np.ndarray:
        numbers = np.full(len(x), np.nan, x.dtype)
        if size:
            numbers[: int(size)] = self.on_host(np.asarray(x)[: int(size)])
        return numbers

    def on_host(self, x: np.ndarray, deadline: float = math.inf) -> np.ndarray:
        """For the rows of a NumPy array; fewer of them if the deadline passes."""
        if isinstance(self.fun, Traced):
            # Padding to a power of two limits the number of shapes to compile.
            padded = np.resize(x, (max(128, 1 << (len(x) - 1).bit_length()), x.shape[1]))
            return np.asarray(_on_device(self, padded, len(x)))[: len(x)]
        outputs = self.fun.call(x, self.fun.inputs, deadline)
        with np.errstate(over="ignore"):
            return self._reduce(outputs, np).astype(x.dtype)


_on_device = jax.jit(Term.on_device)


class Objective(Struct):
    """What is minimised, and subject to what."""

    fun: Term
    constraints: tuple[Term, ...]
    offset: Array | None  # subtracted from the values of a problem whose optimum is not 0
    noisy: bool = static(default=False)

    @property
    def on_host(self) -> bool:
        """Whether any part runs in Python."""
        return any(isinstance(term.fun, Hosted) for term in (self.fun, *self.constraints))

    def differentiable(self, space: Space) -> bool:
        """Whether a local search can use its gradient."""
        fun = self.fun.fun
        plain = not self.noisy and not self.on_host
        return plain and isinstance(fun, Traced) and fun.has_gradient(space)

    def noise(self, rng: Stream, n: int) -> Array | None:
        """The bits of one key per point, if the problem wants keys."""
        return rng.bits((n, 2)) if self.noisy else None

    def values(self, x: Array, size: Array, noise: Array | None = None) -> Array:
        """The objective's values for a batch inside JAX."""
        keys = None if noise is None else jax.random.wrap_key_data(noise, impl="threefry2x32")
        values = self.fun.on_device(x, size, keys)
        return values if self.offset is None else values - self.offset

    def evaluate_on_host(self, x: np.ndarray, deadline: float) -> tuple[np.ndarray, Any]:
        """Values and violations for the rows of a NumPy array, up to the deadline."""
        values = self.fun.on_host(x, deadline)
        if self.offset is not None:
            values = values - np.asarray(self.offset)
        excess = [term.on_host(x[: len(values)]) for term in self.constraints]
        return values, sum(excess) if excess else None


def violations(constraints: tuple[Term, ...], x: Array, size: Array) -> Array | None:
    """The total violation of each point of a batch; None without constraints."""
    excess = [term.on_device(x, size) for term in constraints]
    return functools.reduce(jnp.add, excess) if excess else None


def _bind(role: str, fun: Any, space: Space, args: tuple[Any, ...], keyed: bool = False) -> Any:
    if isinstance(fun, Host):
        return Hosted.bind(role, fun, space, args)
    return trace(role, fun, space, args, keyed)


def objective_term(fun: Any, space: Space, args: tuple[Any, ...], noisy: bool = False) -> Term:
    """The user's objective, traced or bound, and checked."""
    bound = _bind("objective", fun, space, args, noisy)
    if isinstance(bound, Traced) and math.prod(bound.program.shape) != 1:
        raise several_values(bound.program.shape)
    return Term(bound)


def _linear(x: Any, matrix: Array) -> Array:
    return jnp.matmul(matrix, _flat(x), precision="highest")


def _flat(x: Any) -> Array:
    return ravel_pytree(x)[0]


def constraint_term(given: Any, space: Space, args: tuple[Any, ...]) -> Term:
    """Any of the accepted forms of a constraint, traced or bound."""
    scipy_form = hasattr(given, "lb") and hasattr(given, "ub")
    if scipy_form and hasattr(given, "A"):
        given, args = Constraint(_linear, given.lb, given.ub), (dense(given.A, space.dim),)
    elif scipy_form:
        given, args = Constraint(getattr(given, "fun", _flat), given.lb, given.ub), ()
    elif callable(given):
        given = Constraint(given)
    elif not isinstance(given, Constraint):
        raise TypeError(
            "a constraint must be a function, a jaxde.Constraint, or SciPy's NonlinearConstraint, "
            f"LinearConstraint or Bounds; not {given!r}"
        )
    try:
        fun = _bind("constraint", given.fun, space, args)
    except UntraceableError:
        if not scipy_form:
            raise
        fun = _bind("constraint", host(given.fun), space, args)  # SciPy's users write NumPy
    return Term(fun, given.limits())


def constraint_terms(constraints: Any, space: Space, args: tuple[Any, ...]) -> tuple[Term, ...]:
    """Every constraint as a term."""
    return tuple(constraint_term(given, space, args) for given in as_list(constraints))

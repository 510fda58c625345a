"""Evaluating a JAX function with other versions of some of its elementwise operations."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend import jaxprs
from jaxde.backend.jaxprs import ClosedJaxpr, Interpreter, Jaxpr, JaxprEqn, Literal, bind, extent

# In float64 on a CPU these are scalar calls. From JAX 0.12 on, XLA vectorises all but the power.
SLOW = frozenset(["sin", "cos", "log", "pow"] if jax.__version_info__ < (0, 12) else ["pow"])

_CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"
_LEAST = 32  # entries; for fewer, looking for unusual ones costs more than it saves
_MOST = 24  # places in a program; each takes about 50 ms to compile


def _is_slow(equation: Any) -> bool:
    if equation.primitive.name not in SLOW or extent(equation) < _LEAST:
        return False
    if any(v.aval.dtype != np.float64 for v in equation.invars) or equation.params.get("accuracy"):
        return False
    last = equation.invars[-1]  # XLA has products and roots for these exponents
    return not (isinstance(last, Literal) and last.val in (-1, -0.5, 0, 0.5, 1, 2, 3))


def _count(jaxpr: Jaxpr) -> int:
    return sum(_is_slow(equation) for equation, _ in jaxprs.equations(jaxpr))


def substituted(
    fun: Callable[..., Array],
    args: Sequence[Any],
    versions: Mapping[str, Callable[..., Array]],
    after_sum: Callable[[list[Array]], list[Array]],
) -> Array:
    """``fun(*args)``, with the slow operations replaced. Rules for derivatives are lost."""

    def run(jaxpr: Jaxpr, consts: Sequence[Any], *inputs: Any) -> list[Any]:
        return Interpreter(jaxpr, (*consts, *inputs)).run(rule)

    def rewritten(param: Any) -> Any:
        """A loop's body or a branch."""
        if type(param) is tuple:
            return tuple(map(rewritten, param))
        if not isinstance(param, ClosedJaxpr) or not _count(param.jaxpr):
            return param
        return jax.make_jaxpr(functools.partial(run, param.jaxpr, param.consts))(*param.in_avals)

    def rule(_: int, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        called = params.get("jaxpr", params.get("call_jaxpr")) if name in _CALLS else None
        if _is_slow(equation):
            arrays = jnp.broadcast_arrays(*(jnp.asarray(a, np.float64) for a in inputs))
            return [versions[name](*arrays)]
        if called is not None and _count(body := getattr(called, "jaxpr", called)):
            return run(body, getattr(called, "consts", ()), *inputs)
        if name in ("scan", "while", "cond"):
            return bind(equation, inputs, {key: rewritten(param) for key, param in params.items()})
        outputs = bind(equation, inputs)
        return after_sum(outputs) if name.startswith("reduce_") else outputs

    closed, leaves = jax.make_jaxpr(fun)(*args), jax.tree.leaves(args)
    if 0 < _count(closed.jaxpr) <= _MOST:
        return run(closed.jaxpr, closed.consts, *leaves)[0]
    return jaxprs.evaluate(closed.jaxpr, [*closed.consts, *leaves])[0]

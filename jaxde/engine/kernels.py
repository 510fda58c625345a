"""Compiling stretches of small operations as single CPU kernels.

XLA launches each operation of a generation apart, and hands some to other threads, which costs
more than they do. It can emit a call as one kernel, but offers that only through a process-wide
flag. Marking the calls ourselves needs no global setting. Results do not depend on it.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from jaxde.engine.traced import equations, extent

T = TypeVar("T")

# The mark is XLA's own and may change, so it is used with the versions that it was tested on.
AVAILABLE = jax.__version_info__ < (0, 13)
# Library calls cannot sit inside such a kernel.
COMPILER_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}

_LARGEST = 2**17  # entries; beyond this, threads pay
_SHORTEST = 4
_PLAIN = frozenset(
    """abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim
    clamp ceil concatenate cond convert_element_type copy cos cumsum custom_jvp_call div
    dynamic_slice dynamic_update_slice eq erf_inv exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le le_to log log1p logistic lt lt_to max min mul mulhi ne neg not one_minus_square
    optimization_barrier or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tan tanh
    tile transpose unstack while xor""".split()  # noqa: SIM905
)


def _is_plain(equation: Any) -> bool:
    inner = (nested for jaxpr in jaxprs_in_params(equation.params) for nested, _ in equations(jaxpr))
    return all(
        (e.primitive.name in _PLAIN or _is_inner_product(e))
        and extent(e) <= _LARGEST
        and not e.effects
        for e in (equation, *inner)
    )


def _is_inner_product(equation: Any) -> bool:
    return equation.primitive.name == "dot_general" and not equation.outvars[0].aval.shape


def _variables(atoms: Any) -> dict[Any, None]:
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))


def fused(fun: Callable[[T], T]) -> Callable[[T], T]:
    """``fun``, with each stretch between sorts, matrix products and the like as one kernel."""

    def wrapped(state: T) -> T:
        closed, shapes = jax.make_jaxpr(fun, return_shape=True)(state)
        jaxpr, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=True)
        inputs = (*closed.consts, *jax.tree.leaves(state))
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))
        stretches = [(plain, list(eqns)) for plain, eqns in itertools.groupby(jaxpr.eqns, _is_plain)]
        for index, (plain, eqns) in enumerate(stretches):
            later = (v for _, rest in stretches[index + 1 :] for e in rest for v in e.invars)
            needed = _variables([*later, *jaxpr.outvars])
            reads = [v for v in _variables(v for e in eqns for v in e.invars) if v in values]
            writes = [v for e in eqns for v in e.outvars if v in needed]
            part = jaxpr.replace(
                constvars=[],
                invars=reads,
                outvars=writes,
                eqns=eqns,
                debug_info=jaxpr.debug_info.with_unknown_names(),
            )
            outputs = _call(part, [values[v] for v in reads], plain and len(eqns) >= _SHORTEST)
            values.update(zip(writes, outputs, strict=True))
        leaves = [values[v] if isinstance(v, Var) else v.val for v in jaxpr.outvars]
        return jax.tree.structure(shapes).unflatten(leaves)

    return wrapped


def _call(jaxpr: Any, inputs: list[Any], as_kernel: bool) -> Any:
    def kernel(*inputs: Any) -> Any:
        return jax.core.eval_jaxpr(jaxpr, [], *inputs)

    if not as_kernel:
        return kernel(*inputs)
    return set_xla_metadata(jax.jit(kernel)(*inputs), xla_cpu_small_call="true", inlineable="false")

"""Compiling stretches of small operations as single CPU kernels.

XLA launches each operation of a generation apart, and hands some to other threads, which costs
more than they do. It can emit a call as one kernel, but offers that only through a process-wide
flag. Marking the calls ourselves needs no global setting. JAXDE_KERNELS=0 turns it off.
"""

import itertools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Var, jaxprs_in_params

from jaxde.numerics.jaxprs import equations, extent

T = TypeVar("T")

# The mark is XLA's own and may change, so it is used with the versions that it was tested on.
AVAILABLE = jax.__version_info__ < (0, 13) and os.environ.get("JAXDE_KERNELS") != "0"
if AVAILABLE:
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.interpreters.partial_eval import dce_jaxpr

COMPILER_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # library calls cannot sit inside such a kernel
    "xla_backend_optimization_level": 1,  # as fast to run as the default, and quicker to compile
}

_LARGEST = 2**17  # entries; beyond this, threads pay
_SHORTEST = 4
_PLAIN = frozenset(
    """abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim
    clamp ceil concatenate cond convert_element_type copy cos cumsum custom_jvp_call div
    dynamic_slice dynamic_update_slice eq erf_inv exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le le_to log log1p logistic lt lt_to max min mul ne neg not one_minus_square
    optimization_barrier or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tan tanh
    tile transpose unstack while xor""".split()  # noqa: SIM905
)


def _is_plain(equation: Any) -> bool:
    inner = (
        nested for jaxpr in jaxprs_in_params(equation.params) for nested, _ in equations(jaxpr)
    )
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


def _marked(fun: Callable[..., Any], inputs: Any, **marks: str) -> Any:
    return set_xla_metadata(jax.jit(fun)(*inputs), inlineable="false", **marks)


def _opaque(values: list[Any]) -> list[Any]:
    """The same values, through a call that XLA cannot see into.

    On a CPU it drops ``optimization_barrier`` before it fuses, and would then compute a member's
    indices again for every coordinate.
    """
    return _marked(lambda *same: list(same), values)


def _evaluate(jaxpr: Any, eqns: list[Any], values: dict[Any, Any]) -> None:
    """Run some of a jaxpr's equations on ``values``, and add their outputs."""
    for barrier, group in itertools.groupby(eqns, _is_barrier):
        if barrier:
            for e in group:
                values.update(zip(e.outvars, _opaque(_read(e.invars, values)), strict=True))
            continue
        part = list(group)
        reads, writes = _reads(part, values), [v for e in part for v in e.outvars]
        info = jaxpr.debug_info.with_unknown_names()
        piece = jaxpr.replace(
            constvars=[], invars=reads, outvars=writes, eqns=part, debug_info=info
        )
        values.update(
            zip(writes, jax.core.eval_jaxpr(piece, [], *_read(reads, values)), strict=True)
        )


def _is_barrier(equation: Any) -> bool:
    return bool(equation.primitive.name == "optimization_barrier")


def _read(atoms: Any, values: dict[Any, Any]) -> list[Any]:
    return [values[atom] if isinstance(atom, Var) else atom.val for atom in atoms]


def _reads(eqns: list[Any], values: dict[Any, Any]) -> list[Any]:
    return [v for v in _variables(v for e in eqns for v in e.invars) if v in values]


def _as_kernel(jaxpr: Any, eqns: list[Any], values: dict[Any, Any], needed: Any) -> None:
    reads, writes = _reads(eqns, values), [v for e in eqns for v in e.outvars if v in needed]

    def kernel(*inputs: Any) -> list[Any]:
        # XLA aborts on a kernel that is left with an unused parameter. This call uses them all.
        local = dict(zip(reads, _opaque(list(inputs)), strict=True))
        _evaluate(jaxpr, eqns, local)
        return _read(writes, local)

    outputs = _marked(kernel, _read(reads, values), xla_cpu_small_call="true")
    values.update(zip(writes, outputs, strict=True))


def fused(fun: Callable[[Any], T]) -> Callable[[Any], T]:
    """``fun``, with each stretch between sorts, matrix products and the like as one kernel."""

    def wrapped(state: Any) -> T:
        closed, shapes = jax.make_jaxpr(fun, return_shape=True)(state)
        jaxpr, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=True)
        inputs = (*closed.consts, *jax.tree.leaves(state))
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))
        stretches = [
            (plain, list(eqns)) for plain, eqns in itertools.groupby(jaxpr.eqns, _is_plain)
        ]
        for index, (plain, eqns) in enumerate(stretches):
            if plain and len(eqns) >= _SHORTEST:
                later = (v for _, rest in stretches[index + 1 :] for e in rest for v in e.invars)
                _as_kernel(jaxpr, eqns, values, _variables([*later, *jaxpr.outvars]))
            else:
                _evaluate(jaxpr, eqns, values)
        return jax.tree.unflatten(jax.tree.structure(shapes), _read(jaxpr.outvars, values))

    return wrapped

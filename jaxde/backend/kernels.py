"""Compiling stretches of small operations as single CPU kernels.

XLA launches each operation of a generation apart, which costs more than they do. It emits a call
as one kernel if the call bears an attribute that it does not document. That emitter ends the
process on what it does not expect, such as a parameter that nothing uses. In a user's program we
can know neither what XLA will fold into a kernel nor with which options, so kernels appear only in
programs that ``compile.py`` compiles.

From JAX 0.12 on, XLA itself makes a kernel of any loop that holds no sort or library call. On an
untested JAX, or with JAXDE_KERNELS=0, our kernels are such loops, and bear no attribute. A user's
program does not get those either: it would take over twice as long to compile. Earlier versions of
XLA fuse only tiny loops, whatever their options.
"""

import functools
import itertools
import os
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike

from jaxde.backend import jaxprs, layout
from jaxde.backend.jaxprs import (
    ClosedJaxpr,
    Interpreter,
    Jaxpr,
    JaxprEqn,
    Var,
    extent,
)
from jaxde.backend.tracing import staged

S = TypeVar("S")
T = TypeVar("T")

# A failure would be an abort, which cannot be caught. So only tested versions get the attribute:
# before you admit another, run the generated programs of tests/transformations.py on it.
MARKED = jax.__version_info__ < (0, 13) and os.environ.get("JAXDE_KERNELS") != "0"
AVAILABLE = MARKED or jax.__version_info__ >= (0, 12)

_LARGEST = 2**17  # entries; beyond this, threads pay
_SHORTEST = 4  # operations that are worth a kernel
_PLAIN = frozenset(
    """abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim
    clamp ceil concatenate cond convert_element_type copy cos cumsum custom_jvp_call
    custom_vmap_call platform_index div
    dynamic_slice dynamic_update_slice eq erf_inv exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le le_to log log1p logistic lt lt_to max min mul ne neg not one_minus_square
    optimization_barrier or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tan tanh
    tile transpose unstack while xla_metadata_value xor""".split()  # noqa: SIM905
)
_known: weakref.WeakKeyDictionary[Jaxpr, bool] = weakref.WeakKeyDictionary()


@staged
@jax.jit
def _same(value: object) -> Any:
    return value


def opaque(value: T) -> T:
    """The same value, through something that XLA cannot see into."""
    now = layout.current()
    if now.fused and MARKED:
        with set_xla_metadata(inlineable="false"):
            return _same(value)
    if not now.tuned:
        return lax.optimization_barrier(value)
    # On a CPU, XLA drops that barrier just before it fuses. By then it no longer removes branches.
    never = lax.optimization_barrier(np.False_)
    return staged(lax.cond)(never, lambda: jax.tree.map(jnp.zeros_like, value), lambda: value)


def _is_plain(equation: JaxprEqn) -> bool:
    """Whether a kernel may hold it, and all within it."""
    name = equation.primitive.name
    inner_product = name == "dot_general" and not getattr(equation.outvars[0].aval, "shape", ())
    is_kernel = equation.params.get("name") == "as_kernel"  # none within another
    fits = extent(equation) <= _LARGEST and not equation.effects
    allowed = (name in _PLAIN or inner_product) and fits and not is_kernel
    return allowed and all(map(_is_all_plain, jaxprs.jaxprs_in_params(equation.params)))


def _is_all_plain(jaxpr: Jaxpr) -> bool:
    if jaxpr not in _known:  # each loop round it asks again
        _known[jaxpr] = all(map(_is_plain, jaxpr.eqns))
    return _known[jaxpr]


def _variables(atoms: Iterable[Any]) -> dict[Var, None]:
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))


@functools.cache
@staged
def _example_call() -> JaxprEqn:
    return jax.make_jaxpr(jax.jit(lambda a: a + a))(0).eqns[0]


def _call(jaxpr: Jaxpr, inputs: list[Any]) -> list[Any]:
    """What ``jit(eval_jaxpr)`` gives, without tracing every equation a second time.

    It copies a ``jit`` of one input and one output, with the parameters that describe those
    (``in_shardings``, ``out_layouts`` and so on) repeated for each of ours.
    """
    counts = {"in": len(inputs), "donated": len(inputs), "out": len(jaxpr.outvars)}
    params: dict[str, Any] = {**_example_call().params, "jaxpr": ClosedJaxpr(jaxpr, [])}
    for name in params:
        if (side := name.split("_")[0]) in counts:
            params[name] *= counts[side]
    return _example_call().primitive.bind(*inputs, **params)


def _as_loop(jaxpr: Jaxpr, inputs: list[Any]) -> list[Any]:
    def turn(pair: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        due, tied = lax.optimization_barrier((pair[0], inputs))
        return ~due, _call(jaxpr, tied)

    kinds: list[Any] = [v.aval for v in jaxpr.outvars]
    blank = [lax.full(kind.shape, 0, kind.dtype) for kind in kinds]
    first = lax.optimization_barrier(np.True_), blank
    return staged(lax.while_loop)(lambda pair: pair[0], turn, first)[1]


def _kernel(jaxpr: Jaxpr, inputs: list[Any]) -> list[Any]:
    if not MARKED:
        return _as_loop(jaxpr, inputs)

    def as_kernel(*inputs: Any) -> list[Any]:
        # The first barrier uses every parameter. Without the second, a kernel could end in a loop
        # that XLA has split among threads, on which it fails too.
        return opaque(_call(jaxpr, opaque(list(inputs))))

    # XLA folds a constant operand into the call, and would leave its parameter unused.
    outputs = staged(jax.jit(as_kernel))(*opaque(inputs))
    return set_xla_metadata(outputs, inlineable="false", xla_cpu_small_call="true")


class _Trace(NamedTuple):
    """A function of one pytree, traced."""

    jaxpr: Jaxpr
    consts: list[Any]
    outputs: Any  # their structure

    @classmethod
    def of(cls, fun: Callable[[S], object], value: S) -> "_Trace":
        from jax.interpreters.partial_eval import dce_jaxpr

        closed, shapes = jax.make_jaxpr(fun, return_shape=True)(value)
        jaxpr, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=True)
        return cls(jaxpr, closed.consts, jax.tree.structure(shapes))

    @property
    def is_plain(self) -> bool:
        return _is_all_plain(self.jaxpr)

    def _part(self, **changes: Any) -> Jaxpr:
        unnamed = self.jaxpr.debug_info.with_unknown_names()
        return self.jaxpr.replace(constvars=[], debug_info=unnamed, **changes)

    def as_it_is(self, value: object) -> Any:
        """The function's outputs, for use within a kernel."""
        jaxpr = self._part(invars=[*self.jaxpr.constvars, *self.jaxpr.invars])
        return self.outputs.unflatten(_call(jaxpr, [*self.consts, *jax.tree.leaves(value)]))

    def in_kernels(self, value: object) -> Any:
        """The outputs, with each stretch of plain equations that is worth it as one kernel."""
        run = Interpreter(self.jaxpr, (*self.consts, *jax.tree.leaves(value)))
        grouped = itertools.groupby(self.jaxpr.eqns, _is_plain)
        stretches = [(plain, list(eqns)) for plain, eqns in grouped]
        for index, (plain, eqns) in enumerate(stretches):
            later = (v for _, rest in stretches[index + 1 :] for e in rest for v in e.invars)
            needed = _variables([*later, *self.jaxpr.outvars])
            reads = [v for v in _variables(v for e in eqns for v in e.invars) if v in run.values]
            writes = [v for e in eqns for v in e.outvars if v in needed]
            effects = set().union(*(e.effects for e in eqns))
            part = self._part(invars=reads, outvars=writes, eqns=eqns, effects=effects)
            long = len(eqns) >= _SHORTEST or any(e.primitive.name == "while" for e in eqns)
            compute = _kernel if plain and long else jaxprs.evaluate
            run.write(writes, compute(part, run.read(reads)))
        return self.outputs.unflatten(run.read(self.jaxpr.outvars))


def fused(fun: Callable[[S], T], inner: bool = False) -> Callable[[S], T]:
    """``fun``, with each stretch between sorts, matrix products and the like as one kernel.

    An ``inner`` function that has none of these is left to the kernel round it.
    """

    def wrapped(value: S) -> T:
        if not layout.current().fused:
            return fun(value)
        trace = _Trace.of(fun, value)
        return trace.as_it_is(value) if inner and trace.is_plain else trace.in_kernels(value)

    return wrapped


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """``lax.while_loop`` as one kernel if its body allows, and else with a fused body."""
    trace = _Trace.of(body, state)
    if not trace.is_plain:
        return jax.lax.while_loop(going, trace.in_kernels, state)
    loop = functools.partial(jax.lax.while_loop, going, trace.as_it_is)
    if not MARKED:
        return loop(state)
    return _Trace.of(loop, state).in_kernels(state)


def once(condition: ArrayLike, fun: Callable[[T], T], value: T) -> T:
    """``fun(value)`` if the condition holds. It is a loop, because a ``cond`` copies the value."""
    trace = _Trace.of(fun, value)
    tie = opaque if MARKED else lax.optimization_barrier

    def body(pair: tuple[Any, T]) -> tuple[Any, T]:
        # Tied to the loop's own flag, or XLA would compute what it can before the loop, always.
        due, consts = tie((pair[0], list(trace.consts)))
        tied = trace._replace(consts=consts)
        return ~due, (tied.as_it_is if trace.is_plain else tied.in_kernels)(pair[1])

    return staged(jax.lax.while_loop)(lambda pair: pair[0], body, (condition, value))[1]

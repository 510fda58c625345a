"""Looking into JAX's traced programs, and running them with changes."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.extend.source_info_util import user_context

__all__ = ["ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "Var", "jaxprs_in_params"]

_SHORT_SUM = 4096  # terms
_TABLE = 64  # entries, up to which an array counts as part of a formula, like a Butcher tableau

# Given an equation's number, the equation and its inputs, a rule gives the outputs.
Rule = Callable[[int, JaxprEqn, list[Any]], Sequence[Any]]


def equations(jaxpr: Any, repeats: float = 1) -> Iterator[tuple[JaxprEqn, float]]:
    """Every equation, nested ones too, with a guess at how often it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        loops = 100 if equation.primitive.name == "while" else equation.params.get("length", 1)
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner, repeats * loops)


def length(jaxpr: Any) -> int:
    """The number of equations, nested ones too."""
    return sum(1 for _ in equations(jaxpr))


def extent(equation: JaxprEqn, variables: Sequence[Any] = ()) -> int:
    """The number of entries in the largest array that an equation touches, or of these."""
    variables = variables or (*equation.invars, *equation.outvars)
    return max((math.prod(getattr(v.aval, "shape", ())) for v in variables), default=0)


def _terms(equation: Any) -> int:
    """How many numbers an operation adds up for each of its results."""
    name, params = equation.primitive.name, equation.params
    if name.startswith("dot"):
        summed = params["dimension_numbers"][0][0]
        return math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    if name.startswith("cum"):
        return equation.invars[0].aval.shape[params["axis"]]
    is_count = name == "reduce_sum" and equation.outvars[0].aval.dtype.kind == "i"  # so it is exact
    reduces = name.startswith(("reduce", "conv_")) and not is_count
    return reduces * extent(equation) // max(1, extent(equation, equation.outvars))


def has_long_sums(jaxpr: Any) -> bool:
    """Whether one of its sums needs pairwise summation to stay accurate."""
    return any(_terms(equation) > _SHORT_SUM for equation, _ in equations(jaxpr))


def constants_in(equation: JaxprEqn) -> Iterator[Any]:
    """The arrays that are built into its inner jaxprs, such as that of a ``jit``."""
    for param in equation.params.values():
        for part in param if isinstance(param, tuple | list) else [param]:
            yield from getattr(part, "consts", ())


def holds_data(jaxpr: Any) -> bool:
    """Whether compiling it would build in an array that is too large for part of a formula."""
    arrays = [*getattr(jaxpr, "consts", ())]
    for equation, _ in equations(jaxpr):
        arrays += constants_in(equation)
        arrays += [atom.val for atom in equation.invars if isinstance(atom, Literal)]
    return any(getattr(array, "size", 0) > _TABLE for array in arrays)


def repeats_scope(jaxpr: Any, scope: str, repeated: bool = False) -> bool:
    """Whether an operation in this ``jax.named_scope`` lies in a loop, or in ``vmap``."""
    for equation in jaxpr.eqns:
        names = str(equation.source_info.name_stack)
        is_repeated = repeated or "vmap(" in names.partition(scope)[0]
        if is_repeated and scope in names:
            return True
        is_repeated |= equation.primitive.name == "while" or equation.params.get("length", 1) > 1
        if any(repeats_scope(a, scope, is_repeated) for a in jaxprs_in_params(equation.params)):
            return True
    return False


def names_devices(equation: JaxprEqn) -> bool:
    """Whether it says where something is to be."""
    places = (a for p in equation.params.values() for a in (p if type(p) is tuple else [p]))
    kinds = jax.sharding.Sharding, jax.sharding.Mesh, jax.sharding.AbstractMesh, jax.Device
    return any(
        isinstance(a, kinds) and not getattr(getattr(a, "mesh", a), "empty", False) for a in places
    )


@functools.cache
def primitives_of(example: Callable[[], object]) -> frozenset[str]:
    """The names of the operations that it uses, whatever this JAX calls them."""
    return frozenset(e.primitive.name for e, _ in equations(jax.make_jaxpr(example)()))


def bind(equation: JaxprEqn, inputs: list[Any], params: Any = None) -> list[Any]:
    """Run one equation on these inputs. An error points to the line that it was traced from."""
    primitive = equation.primitive
    with user_context(equation.source_info.traceback), equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(params or equation.params))
    return outputs if primitive.multiple_results else [outputs]


class Interpreter:
    """The values of a jaxpr's variables while it runs. ``inputs`` begin with its constants."""

    def __init__(self, jaxpr: Jaxpr, inputs: Iterable[Any]) -> None:
        self.jaxpr = jaxpr
        self.values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(self, atoms: Iterable[Any]) -> list[Any]:
        """The values of variables and literals."""
        return [atom.val if isinstance(atom, Literal) else self.values[atom] for atom in atoms]

    def write(self, variables: Iterable[Var], values: Iterable[Any]) -> None:
        """Give variables their values."""
        self.values.update(zip(variables, values, strict=True))

    def run(self, rule: Rule) -> list[Any]:
        """The outputs, with each equation computed by the rule."""
        for index, equation in enumerate(self.jaxpr.eqns):
            self.write(equation.outvars, rule(index, equation, self.read(equation.invars)))
        return self.read(self.jaxpr.outvars)


def evaluate(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    """Run a jaxpr as it is, by JAX's own interpreter."""
    consts, args = inputs[: len(jaxpr.constvars)], inputs[len(jaxpr.constvars) :]
    return jax.core.eval_jaxpr(jaxpr, consts, *args)

"""Users' JAX functions. They are traced on every call, so changed data is always seen."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxde.backend.meshes import everywhere, varying
from jaxde.backend.settings import Settings
from jaxde.backend.tracing import is_caused_by_tracer, is_traced
from jaxde.core.pytrees import leaves_in_order, map_in_order
from jaxde.core.seeds import as_keys
from jaxde.evaluate import outputs
from jaxde.evaluate.objective_set import ObjectiveSet
from jaxde.evaluate.traced.function import Traced
from jaxde.variables.structure import Structure

_ADVICE = "If it is written with NumPy or plain Python, wrap it: jaxde.host(fun)."


class UntraceableError(TypeError):
    """JAX cannot trace a user's function."""


def _is_numeric(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm" and not isinstance(leaf, np.ma.MaskedArray)
    return isinstance(leaf, jax.Array | bool | int | float | complex)


def _is_no_count(leaf: object) -> bool:
    return _is_numeric(leaf) and not isinstance(leaf, int | np.integer | np.bool_)


def _kind(leaf: object) -> Any:
    """The type of a leaf, with a sharding only on the mesh that is in force."""
    kind, mesh = jax.typeof(leaf), jax.sharding.get_abstract_mesh()
    if not mesh.empty and kind.sharding.mesh == mesh:
        return kind
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


class Form(NamedTuple):
    """How a function is called, and what it returns."""

    noisy: bool | str = False  # it takes a key after ``x``; if "shared", one for a whole batch
    has_aux: bool = False
    gradient: bool = True  # it may be differentiated
    rows: int | None = None  # of a batched function
    objectives: ObjectiveSet | None = None  # if it returns several


PLAIN = Form()


class Tracer:
    """Traces ``fun(x, *args)``, or ``fun(x, key, *args)``, under the user's settings."""

    def __init__(self, structure: Structure, dtype: DTypeLike, settings: Settings) -> None:
        self.structure, self.dtype = structure, dtype
        self.settings = settings.with_exact_products()._replace(disable_jit=False)

    def _attempt(self, role: str, call: Any, form: Form, chosen: Callable[[Any], bool]) -> Traced:
        inputs = [leaf for leaf in leaves_in_order(call) if chosen(leaf)]

        def flat(x: Array, key: list[Array], values: list[Any]) -> Array:
            left = values[::-1]
            fun, args = (
                map_in_order(lambda a: left.pop() if chosen(a) else a, call) if left else call
            )
            x = self.structure.unflatten(x)
            with self.settings.applied():
                output = fun(x, *key, *args)
            output = outputs.split_aux(output)[0] if form.has_aux else output
            if form.objectives is not None:
                return form.objectives.traced(output, form.rows)
            return outputs.traced(role, output, form.rows)

        rows = () if form.rows is None else (form.rows,)
        point = jax.ShapeDtypeStruct((*rows, self.structure.dim), self.dtype, sharding=everywhere())
        bits = jax.ShapeDtypeStruct((*rows * (form.noisy != "shared"), 2), np.uint32)
        key = [jax.eval_shape(as_keys, bits)] if form.noisy else []
        closed = jax.make_jaxpr(flat)(point, key, list(map(_kind, inputs)))
        if jax.sharding.get_abstract_mesh().manual_axes and (
            axes := varying((closed.consts, inputs))
        ):
            # Inside `shard_map`, the points differ between devices wherever the data does.
            varied = jax.lax.pcast(jax.numpy.zeros_like(point), tuple(axes), to="varying")
            closed = jax.make_jaxpr(flat)(varied, key, inputs)
        if any(isinstance(a, jax.Ref) for a in closed.consts):
            raise outputs.OutputError(
                f"the {role} uses a jax.Ref, which could change during the search: read it "
                "beforehand, and pass its value, ref[...], in args"
            )
        return Traced.of(closed, inputs, bool(form.noisy), form.gradient)

    def _once(self, role: str, call: Any, form: Form) -> Traced:
        """With numbers in ``args`` traced if it can be, and else as the plain values they are."""
        leaves = leaves_in_order(call)
        ways = _is_numeric, _is_no_count, lambda leaf: False
        *earlier, last = {sum(map(way, leaves)): way for way in ways}.values()
        for way in earlier:
            try:
                return self._attempt(role, call, form, way)
            except (outputs.OutputError, outputs.ShapeError):
                raise
            except Exception:  # such as a slice by a traced int; the last attempt speaks
                continue
        try:
            return self._attempt(role, call, form, last)
        except (outputs.OutputError, outputs.ShapeError):
            raise
        except Exception as error:
            if is_caused_by_tracer(error):
                cause = str(error).splitlines()[0]
                raise UntraceableError(f"JAX cannot trace the {role}: {cause} {_ADVICE}") from error
            error.add_note(f"This arose while JAX traced the {role}. {_ADVICE}")
            raise

    def repeatable(
        self, role: str, fun: Callable[..., Any], args: tuple[Any, ...], form: Form = PLAIN
    ) -> tuple[Traced, bool]:
        """The traced function, and whether a second trace, where one is due, agrees with it."""
        if not callable(fun):
            raise TypeError(f"the {role} must be a function, not {fun!r}")
        for kind in self.structure.kinds:
            if not kind.is_numeric:
                raise UntraceableError(
                    f"the options of {kind.name} are not numbers, so JAX cannot trace the {role}. "
                    "Wrap it, jaxde.host(fun), or choose among numbers"
                )
        first = self._once(role, (fun, args), form)
        if not _is_in_doubt(first, fun) or _agree(first, self._once(role, (fun, args), form)):
            return first, True
        first.program.repeats.clear()
        return first, False

    def __call__(
        self, role: str, fun: Callable[..., Any], args: tuple[Any, ...], form: Form = PLAIN
    ) -> Traced:
        traced, repeats = self.repeatable(role, fun, args, form)
        if not repeats:
            raise ValueError(
                f"the {role} changes from one trace to the next, as it does if it draws NumPy's or "
                "Python's random numbers, so the search would see one frozen draw. Pass noisy=True "
                "and draw from the key in fun(x, key), or wrap it: jaxde.host(fun)"
            )
        return traced


def _is_in_doubt(traced: Traced, fun: Callable[..., Any]) -> bool:
    """Whether to trace again: for a new function, and ever more rarely as its numbers change."""
    code, seen = getattr(fun, "__code__", type(fun)), traced.program.repeats
    numbers = [
        np.asarray(a).flat[:64].tobytes() for a in traced.data if not isinstance(a, jax.Array)
    ]
    before, changes = seen.get(code, (None, 0))
    if numbers == before:
        return False
    seen[code] = numbers, changes + 1
    return changes < 4 or changes.bit_count() == 1


def _agree(first: Traced, second: Traced) -> bool:
    def same(a: Any, b: Any) -> bool:
        opaque = a is b or is_traced((a, b)) or not isinstance(jax.typeof(a).dtype, np.dtype)
        return opaque or np.asarray(a).tobytes() == np.asarray(b).tobytes()

    if first.program is not second.program:  # as when a callback is defined anew
        a, b = first.program.portrait, second.program.portrait
        if a.form != b.form or not all(map(same, a.numbers, b.numbers)):
            return False
    return all(map(same, first.data, second.data))

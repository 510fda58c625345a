"""Users' JAX functions. They are traced on every call, so changed data is always seen."""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde.core import checks
from jaxde.core.settings import Settings
from jaxde.core.struct import Struct, is_traced, leaves_in_order, map_in_order, static, varying
from jaxde.core.structure import Structure
from jaxde.numerics import swapping
from jaxde.objective import outputs
from jaxde.objective.program import Program, separated

_ADVICE = "If it is written with NumPy or plain Python, wrap it: jaxde.host(fun)."


class UntraceableError(TypeError):
    """JAX cannot trace a user's function."""


class Traced(Struct):
    """A program with the data that it reads."""

    program: Program = static()
    data: list[Any]

    def __call__(self, x: Array, keys: Array | None = None, fast: bool = False) -> Array:
        """A row of outputs for each point. ``fast`` ones have no derivative."""

        call: Any = self.program
        axes = call.explicit_axes
        if axes and not jax.sharding.get_abstract_mesh().explicit_axes:
            # The search leaves shardings to the compiler, but the function was traced with them.
            whole = jax.sharding.PartitionSpec()
            specs = call.specs, whole, whole
            call = jax.sharding.explicit_axes(
                lambda *given: jax.reshard(self.program(*given), whole),
                axes=axes,
                in_sharding=specs,
            )

        def one(x: Array, key: Array | None) -> Array:
            return call(self.data, x, key)

        def batch(x: Array, keys: Array | None) -> Array:
            if self.program.sequential:
                return jax.lax.map(lambda both: one(*both), (x, keys))
            return jax.vmap(one)(x, keys)

        fast = fast and not axes and not self.program.primitives.isdisjoint(swapping.NAMES)
        found = swapping.vectorised(batch, x, keys) if fast else batch(x, keys)
        return found.reshape(len(x), -1).astype(x.dtype)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm" and not isinstance(leaf, np.ma.MaskedArray)
    return isinstance(leaf, jax.Array | bool | int | float | complex)


def _is_no_count(leaf: Any) -> bool:
    return _is_numeric(leaf) and not isinstance(leaf, int | np.integer | np.bool_)


def _caused_by_tracer(error: BaseException | None) -> bool:
    if error is None:
        return False
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    words = ("Tracer", "JAX arrays are immutable")
    return any(word in str(error) for word in words) or _caused_by_tracer(error.__cause__)


def _kind(leaf: Any) -> Any:
    """Its type, with a sharding only on the mesh that is in force."""
    kind, mesh = jax.typeof(leaf), jax.sharding.get_abstract_mesh()
    if not mesh.empty and kind.sharding.mesh == mesh:
        return kind
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


class Tracer:
    """Traces ``fun(x, *args)``, or ``fun(x, key, *args)``, under the user's settings."""

    def __init__(self, structure: Structure, dtype: Any, settings: Settings) -> None:
        self.structure, self.settings = structure, settings._replace(disable_jit=False)
        self.point = jax.ShapeDtypeStruct((structure.dim,), dtype)

    def _attempt(self, role: str, call: Any, keyed: bool, chosen: Callable[[Any], bool]) -> Traced:
        inputs = [leaf for leaf in leaves_in_order(call) if chosen(leaf)]

        def flat(x: Array, key: list[Array], values: list[Any]) -> Array:
            left = values[::-1]
            fun, args = (
                map_in_order(lambda a: left.pop() if chosen(a) else a, call) if left else call
            )
            x = self.structure.unflatten(x)
            with self.settings.applied():
                output = fun(x, *key, *args)
            return outputs.traced(role, output)

        key = [jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))] if keyed else []
        closed = jax.make_jaxpr(flat)(self.point, key, list(map(_kind, inputs)))
        if jax.sharding.get_abstract_mesh().manual_axes and (
            axes := varying((closed.consts, inputs))
        ):
            # Inside `shard_map`, the points differ between devices wherever the data does.
            point = jax.lax.pcast(jax.numpy.zeros_like(self.point), tuple(axes), to="varying")
            closed = jax.make_jaxpr(flat)(point, key, inputs)
        return Traced(*separated(closed, inputs, keyed))

    def _once(self, role: str, call: Any, keyed: bool) -> Traced:
        """With numbers in ``args`` traced if it can be, and else as the plain values they are."""
        leaves = leaves_in_order(call)
        ways = _is_numeric, _is_no_count, lambda leaf: False
        *earlier, last = {sum(map(way, leaves)): way for way in ways}.values()
        for way in earlier:
            try:
                return self._attempt(role, call, keyed, way)
            except (outputs.OutputError, outputs.ShapeError):
                raise
            except Exception:  # such as a slice by a traced int; the last attempt speaks
                continue
        try:
            return self._attempt(role, call, keyed, last)
        except (outputs.OutputError, outputs.ShapeError):
            raise
        except Exception as error:
            if _caused_by_tracer(error):
                cause = str(error).splitlines()[0]
                raise UntraceableError(f"JAX cannot trace the {role}: {cause} {_ADVICE}") from error
            error.add_note(f"This arose while JAX traced the {role}. {_ADVICE}")
            raise

    def repeatable(
        self, role: str, fun: Any, args: Any, keyed: bool = False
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
        first = self._once(role, (fun, args), keyed)
        if not _is_in_doubt(first, fun) or _agree(first, self._once(role, (fun, args), keyed)):
            return first, True
        first.program.repeats.clear()
        return first, False

    def __call__(self, role: str, fun: Any, args: Any, keyed: bool = False) -> Traced:
        traced, repeats = self.repeatable(role, fun, args, keyed)
        if not repeats:
            checks.warn(
                f"the {role} changes from one trace to the next, as it does if it draws NumPy's or "
                "Python's random numbers. JAX traces it once, so the search sees one frozen draw. "
                "Pass noisy=True and draw from the key in fun(x, key), or wrap it: jaxde.host(fun)"
            )
        return traced


def _is_in_doubt(traced: Traced, fun: Any) -> bool:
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

    # A callback that is defined anew makes another program, and prints with its address.
    texts = (re.sub("0x[0-9a-f]+", "", str(t.program.jaxpr)) for t in (first, second))
    alike = first.program is second.program or len(set(texts)) == 1
    return alike and all(map(same, first.data, second.data))

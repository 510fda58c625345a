"""Functions of a fit's parameters, with errors to first order."""

import math
import pickle
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend import identity
from jaxde.backend.settings import Settings
from jaxde.backend.tracing import is_caused_by_tracer, is_traced
from jaxde.core.pytrees import leaves_in_order, map_in_order
from jaxde.evaluate.host.callback import call_back
from jaxde.evaluate.host.function import Host
from jaxde.fitting import slopes
from jaxde.fitting.abscissae import Caller, has_kind, is_real
from jaxde.fitting.data import real_parts
from jaxde.fitting.errors import Errors
from jaxde.fitting.least_squares import in_python
from jaxde.local.levenberg_marquardt import Box


def _is_number(leaf: object) -> bool:
    return has_kind(leaf, "biufc") or isinstance(leaf, float)


class Curve(identity.Same):
    """A model, as ``value``, with those of its args that are no numbers. It is static."""

    value: Any
    args: tuple[Any, ...] = ()

    @classmethod
    def of(cls, model: Any, args: tuple[Any, ...]) -> tuple["Curve", list[Any]]:
        """Also gives the numbers."""
        curve = cls(model)
        curve.args = map_in_order(lambda a: ... if _is_number(a) else a, args)
        return curve, list(filter(_is_number, leaves_in_order(args)))

    __hash__ = identity.Same.__hash__

    def __eq__(self, other: object) -> bool:
        mine, theirs = (identity.of_value(getattr(a, "args", ())) for a in (self, other))
        return super().__eq__(other) and mine == theirs

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(vars(self))
        except Exception:  # such as a lambda. The fit is still worth keeping
            return {"value": None}
        return vars(self)

    def __call__(self, params: Any, x: Any, numbers: list[Any]) -> Any:
        left = numbers[::-1]
        args = map_in_order(lambda a: left.pop() if a is ... else a, self.args)
        on_host = isinstance(self.value, Host)
        return Caller(self.value, np if on_host else jnp)(params, x, *args)


def _moved(params: Any, stderr: Any, shift: Any) -> Any:
    """The parameters plus a flat shift. Those that are no floats stay as they are."""
    errors, tree = jax.tree.flatten(stderr)
    values, start = tree.flatten_up_to(params), 0  # type: ignore[attr-defined]
    for index, error in enumerate(errors):
        if is_real(error):
            part, start = shift[start : start + error.size], start + error.size
            if is_real(values[index]) and np.shape(values[index]) == error.shape:
                values[index] = values[index] + part.reshape(error.shape)
    return tree.unflatten(values)  # type: ignore[attr-defined]


def _arrays(found: Any, xp: Any) -> Any:
    if isinstance(found, dict):
        return {name: _arrays(part, xp) for name, part in found.items()}
    listed = isinstance(found, list) and all(np.ndim(a) == 0 for a in jax.tree.leaves(found))
    return jax.tree.map(lambda a: xp.asarray(a) * 1.0, xp.asarray(found) if listed else found)


def _vector(tree: Any, xp: Any) -> Any:
    return xp.concatenate([real_parts(leaf, xp) for leaf in jax.tree.leaves(tree)])


def _like(tree: Any, vector: Any) -> Any:
    leaves, start = [], 0
    for leaf in jax.tree.leaves(tree):
        size, is_complex = math.prod(leaf.shape), leaf.dtype.kind == "c"
        part, start = vector[start:], start + size * (1 + is_complex)
        part = part[:size] + 1j * part[size : 2 * size] if is_complex else part[:size]
        leaves.append(part.reshape(leaf.shape))
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


class Propagation:
    """``fun(params, inputs)`` at one fit. If ``strict``, a parameter on a bound gives NaN."""

    def __init__(self, fun: Callable[[Any, Any], Any], strict: bool) -> None:
        self.fun, self.strict = fun, strict

    def _exactly(self, params: Any, inputs: Any, xp: Any) -> Any:
        """The function's outputs as arrays. Its products keep their digits under ``vmap``."""
        with Settings.current().with_exact_products().applied():
            return _arrays(self.fun(params, inputs), xp)

    def _errors(self, errors: Errors, jacobian: Any, xp: Any) -> Any:
        lacking = errors.unknown | (errors.on_bound & self.strict)
        unknown = xp.any(lacking & (jacobian != 0), axis=1)
        return xp.where(unknown, np.nan, errors.along(jacobian, xp))

    def _differences(self, params: Any, stderr: Any, errors: Errors, inputs: Any, xp: Any) -> Any:
        def one(shift: Any) -> Any:
            return _vector(self._exactly(_moved(params, stderr, shift), inputs, xp), xp)

        def rows(shifts: Any) -> Any:
            return np.stack([*map(one, shifts)]) if xp is np else jax.vmap(one)(shifts)

        down, up = errors.room
        reach = 100 * xp.fmin(errors.own(xp)[0], errors.units)
        box = Box(-down, up, xp.where(errors.on_bound, xp.fmin((down + up) / 100, 1e30), reach))
        zeros, loop = xp.zeros_like(reach), in_python if xp is np else jax.lax.while_loop
        steps = slopes.calibrated(rows, zeros, box, xp, loop)[0]
        return slopes.central(rows, zeros, steps, box, xp).T

    def in_numpy(self, params: Any, stderr: Any, errors: Errors, inputs: Any) -> tuple[Any, Any]:
        """By differences."""
        params, stderr, errors, inputs = map_in_order(
            lambda a: np.asarray(a, float)[()] if is_real(a) else a,
            jax.device_get((params, stderr, errors, inputs)),
        )
        found = self._exactly(params, inputs, np)
        with np.errstate(all="ignore"):
            jacobian = self._differences(params, stderr, errors, inputs, np)
            return found, _like(found, self._errors(errors, jacobian, np))

    def in_jax(self, params: Any, stderr: Any, errors: Errors, inputs: Any) -> tuple[Any, Any]:
        """By JAX's derivatives, and by differences where those are not finite."""

        def fun(shift: Any) -> tuple[Any, Any]:
            found = self._exactly(_moved(params, stderr, shift), inputs, jnp)
            return _vector(found, jnp), found

        zeros = jnp.zeros_like(errors.units)
        try:
            jacobian, found = jax.jacfwd(fun, has_aux=True)(zeros)
        except Exception as error:
            if is_caused_by_tracer(error):
                raise
            found = fun(zeros)[1]  # it has no forward derivative, or else it fails again
            jacobian = jnp.full((len(_vector(found, jnp)), len(zeros)), jnp.nan, zeros.dtype)

        def mend(_: object) -> tuple[Any, Any]:
            mended = self._differences(params, stderr, errors, inputs, jnp)
            return jnp.array(False), jnp.where(jnp.isfinite(jacobian), jacobian, mended)

        due = ~jnp.isfinite(jacobian).all()
        if is_traced(due) or due:
            jacobian = jax.lax.while_loop(lambda both: both[0], mend, (due, jacobian))[1]
        return found, _like(found, self._errors(errors, jacobian, jnp))

    def called_back(self, like: Any, *given: Any) -> tuple[Any, Any]:
        """``in_numpy`` from inside JAX, for a result of these shapes."""
        dtype = given[2].units.dtype
        size = jax.eval_shape(lambda tree: _vector(tree, jnp), like).shape

        def both(*given: Any) -> Any:
            found = (_vector(part, np) for part in self.in_numpy(*given))
            return tuple(np.broadcast_to(part, size).astype(dtype) for part in found)

        found = call_back(both, (jax.ShapeDtypeStruct(size, dtype),) * 2, *given)
        return _like(like, found[0]), _like(like, found[1])

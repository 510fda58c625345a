"""Variables by name and kind, and how each is written as plain numbers for the search."""

import contextlib
import copy
import dataclasses
import hashlib
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.tracing import is_traced
from jaxde.core import checks, inputs
from jaxde.core.types import BoundsLike, PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Real:
    """A real variable, for use in a dict of bounds.

    Args:
        low: its lowest value: a number, or an array.
        high: its highest. If the two are equal, the variable is fixed.
        log: search it by magnitude, so that 1e-6 to 1e-5 gets as much attention as 1 to 10.
            ``low`` must then be positive.
        shape: make it an array of this shape, with the same limits for each entry.

    >>> bounds = {"rate": jaxde.Real(1e-6, 1e2, log=True)}
    >>> result = jaxde.minimize(lambda p: jnp.log(p["rate"] / 0.003) ** 2, bounds, algorithm="de")
    >>> round(float(result.x["rate"]), 6)
    0.003
    """

    low: Any
    high: Any
    log: bool = False
    shape: int | tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.log, bool | np.bool_):
            return
        text = (
            f"the third argument of {type(self).__name__} is log, which is True or False, not "
            f"{self.log!r}. For steps, or for a list of values, use jaxde.Choice"
        )
        if not (isinstance(self.log, numbers.Real) and self.log in (0, 1)):
            raise ValueError(text)
        checks.warn(f"{text}. It was read as log={bool(self.log)}")
        vars(self)["log"] = bool(self.log)


class Integer(Real):
    """A whole number, for use in a dict of bounds. The objective gets an integer dtype.

    Args:
        low: its lowest value, which is included.
        high: its highest, which is included too.
        log: search it by magnitude. ``low`` must then be at least 1.
        shape: make it an array of this shape.

    >>> bounds = {"layers": jaxde.Integer(1, 8)}
    >>> int(jaxde.minimize(lambda p: (p["layers"] - 2.8) ** 2, bounds, algorithm="de").x["layers"])
    3
    """


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """One of several options with no order among them, for use in a dict of bounds.

    Args:
        options: at least one. They may be any objects for a ``jaxde.host`` function, and must be
            numbers, or arrays of one shape, for a JAX function.

    >>> price = {"steel": 3.0, "oak": 2.0, "glass": 5.0}
    >>> cost = jaxde.host(lambda p: price[p["material"]])
    >>> jaxde.minimize(cost, {"material": jaxde.Choice(price)}, algorithm="de", max_evals=200).x
    {'material': 'oak'}
    """

    options: Any

    def __post_init__(self) -> None:
        if hasattr(self.options, "__iter__") and not isinstance(self.options, str | bytes):
            vars(self)["options"] = tuple(self.options)


def is_editable(option: object) -> bool:
    """What can be hashed is taken to be constant, or to be known by its identity."""
    try:
        hash(option)
    except TypeError:
        return not isinstance(option, jax.Array)
    return False


def _copied(option: object) -> object:
    with contextlib.suppress(Exception):
        return copy.deepcopy(option) if is_editable(option) else option
    return option


def _label(option: object) -> str:
    """Text that tells an option in any process, as far as that can be done."""
    if isinstance(option, np.generic | np.ndarray | jax.Array) and not is_traced(option):
        option = option.tolist()
    text = (
        f"{getattr(option, '__module__', '')}.{option.__name__}"
        if hasattr(option, "__name__")
        else repr(option)
    )
    return type(option).__name__ if " at 0x" in text else text


class Kind(NamedTuple):
    """What the search's numbers for one named variable stand for."""

    name: str
    integral: bool = False
    log: bool = False
    limits: Any = None  # of a variable that is searched by magnitude, if they are known
    options: tuple[Any, ...] | None = None
    order: tuple[int, ...] = ()  # the options that 0, 1, 2 and so on stand for

    @property
    def is_numeric(self) -> bool:
        """Whether JAX can hold its values."""
        kinds = numbers.Number | np.bool_ | np.ndarray | jax.Array
        found = self.options or (0,)
        return all(isinstance(a, kinds) for a in found) and len({np.shape(a) for a in found}) == 1

    def described(self) -> str:
        """For a stored file."""
        return f"{self.name} {self.log} {[_label((self.options or ())[i]) for i in self.order]}"

    def decoded(self, x: Array, given: bool = False) -> Any:
        """The user's values. Inside JAX, an option that is no number shows as its index.

        Unless options are wanted as ``given``, one that an objective could edit is a copy.
        """
        xp: Any = np if isinstance(x, np.ndarray) else jnp
        if self.options is not None:
            index = xp.asarray(self.order)[x.astype(np.int32)]
            alike = (
                len({np.asarray(a).dtype.kind for a in self.options}) == 1
                if self.is_numeric
                else False
            )
            if xp is jnp:
                return jnp.asarray(self.options)[index] if self.is_numeric else index
            if index.ndim and self.is_numeric and (alike or not given or np.ndim(self.options[0])):
                return np.asarray(self.options)[index]
            found = np.fromiter(self.options, object, len(self.order))[index]
            return (
                found
                if given
                else np.frompyfunc(_copied, 1, 1)(found)
                if index.ndim
                else _copied(found)
            )
        if self.log:
            x = xp.round(xp.exp(x)) if self.integral else xp.exp(x)
            if self.limits is not None:  # exp(log(a)) may round to beyond a
                low, high = (
                    xp.broadcast_to(_inwards(a, s, x.dtype), x.shape)
                    for a, s in zip(self.limits, (1, -1), strict=True)
                )
                x = xp.where(x < low, low, xp.where(x > high, high, x))
        x = x.astype(int) if self.integral else x
        return x[()] if xp is np else x

    def encoded(self, value: Any) -> Any:
        """The reverse, for one value or several."""
        if self.options is None:
            value = inputs.reals(self.name, value, None if is_traced(value) else float)
            with np.errstate(all="ignore"):
                return (jnp if is_traced(value) else np).log(value) if self.log else value
        ranked = [self.options[i] for i in self.order]
        if is_traced(value):
            table = jnp.asarray(ranked if self.is_numeric else self.order)
            axes = tuple(range(1 - table.ndim, 0))
            return jnp.all(jnp.expand_dims(value, -table.ndim) == table, axis=axes).argmax(axis=-1)
        for same in (
            lambda a: a is value,
            lambda a: _label(a) == _label(value),
            lambda a: (
                self.is_numeric
                and np.shape(a) == np.shape(value)
                and np.allclose(a, value, 1e-6, 0)
            ),
        ):
            for place, option in enumerate(ranked):
                if same(option):
                    return place
        if isinstance(value, list) or (hasattr(value, "ndim") and value.ndim):
            return np.array([self.encoded(one) for one in value])
        raise ValueError(f"x0 gives {self.name} the value {value!r}: use one of {self.options!r}")


def _inwards(limit: np.ndarray, sign: int, dtype: Any) -> np.ndarray:
    near = limit.astype(dtype)
    return np.where(sign * near < sign * limit, np.nextafter(near, dtype.type(sign * np.inf)), near)


def _choice(name: str, given: Choice) -> tuple[Kind, Any, Any]:
    if not isinstance(given.options, tuple) or not given.options:
        raise ValueError(
            f"the Choice {name} needs a list of at least one option, such as ['a', 'b'], not "
            f"{given.options!r}"
        )
    if any(isinstance(option, Real | Choice) for option in given.options):
        checks.warn(
            f"the Choice {name} has a variable among its options, which is handed on as it is and "
            "not searched: give that variable a name of its own beside the Choice"
        )
    # By a hash of each, so that neither the order given nor the options' sizes guide the search.
    hashes = [hashlib.sha256(_label(option).encode()).digest() for option in given.options]
    order = tuple(sorted(range(len(hashes)), key=hashes.__getitem__))
    return Kind(name, True, options=given.options, order=order), 0, len(order) - 1


def _range(name: str, given: Real) -> tuple[Kind, Any, Any]:
    integral, xp = isinstance(given, Integer), jnp if is_traced((given.low, given.high)) else np
    sides = [a if is_traced(a) else inputs.exact(name, a) for a in (given.low, given.high)]
    try:
        shape = np.broadcast_shapes(given.shape, *map(np.shape, sides))
    except (TypeError, ValueError):
        raise ValueError(
            f"the limits of {name} do not fit its shape, {given.shape!r}: give numbers, or arrays "
            "of that shape"
        ) from None
    low, high = (
        xp.broadcast_to(a if is_traced(a) or xp is np else a.astype(float), shape) for a in sides
    )
    if xp is np:
        first, last = (np.ceil(low), np.floor(high)) if integral else (low, high)
        for wrong, cause in [
            (~np.isfinite(low + high), "give finite numbers"),
            (low > high, "they are reversed; give the lower one first"),
            (first > last, "no integer lies between them; widen them"),
            (
                given.log & (first <= 0),
                "log=True needs positive ones; raise the lower one above 0, or drop log",
            ),
        ]:
            if np.any(wrong):
                raise ValueError(
                    f"the variable {name} has limits ({given.low}, {given.high}): {cause}"
                )
        low, high = first, last
    if not given.log:
        return Kind(name, integral), low, high
    margin, limits = 0.499 * integral, None if xp is jnp else (low, high)
    return Kind(name, integral, True, limits), xp.log(low - margin), xp.log(high + margin)


def _is_pair(node: object) -> bool:
    return isinstance(node, list | tuple) and not any(
        isinstance(a, Real | Choice | Mapping | list | tuple) for a in node
    )


def _plain(tree: object) -> Any:
    return (
        {key: _plain(value) for key, value in tree.items()} if isinstance(tree, Mapping) else tree
    )


def is_named(bounds: BoundsLike) -> bool:
    """Whether bounds are given by name or kind, and not as pairs or limits alone."""
    parts = bounds if isinstance(bounds, list | tuple) else [bounds]
    return any(isinstance(part, Real | Choice | Mapping) for part in parts)


class Named(NamedTuple):
    """Such bounds, leaf by leaf."""

    tree: Any
    kinds: tuple[Kind, ...]
    lower: tuple[Any, ...]
    upper: tuple[Any, ...]
    arrays: list[Any]  # as they were given; they decide the precision


def translated(bounds: BoundsLike) -> Named:
    """Check them. An error names the variable."""
    leaves, tree = jax.tree.flatten_with_path(
        _plain(bounds), is_leaf=lambda a: a is None or _is_pair(a)
    )
    found, arrays = [], []
    for path, given in leaves:
        name = repr(jax.tree_util.keystr(path, simple=True, separator=".") or "x")
        if not isinstance(given, Real | Choice):
            if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != 2:
                raise ValueError(
                    f"the variable {name} must be a pair (low, high), a jaxde.Real, an Integer or "
                    f"a Choice, not {given!r}"
                )
            if all(isinstance(side, bool | np.bool_) for side in given):
                checks.warn(
                    f"the variable {name} is read as a real number from {int(given[0])} to "
                    f"{int(given[1])}: for a switch, write jaxde.Choice([False, True])"
                )
            low, high = (math.inf if side is None else side for side in given)
            given = Real(low, high)
        found.append(_choice(name, given) if isinstance(given, Choice) else _range(name, given))
        arrays += [] if isinstance(given, Choice) else [given.low, given.high]
    if not found:
        raise ValueError("bounds hold no variable: give one, such as {'radius': (0, 5)}")
    kinds, lower, upper = zip(*found, strict=True)
    return Named(tree, kinds, lower, upper, arrays)


def encoded(tree: PyTree, kinds: tuple[Kind, ...], x0: PyTree) -> list[Any]:
    """The search's numbers for each leaf of one point, or of several along a leading axis."""
    try:
        values = tree.flatten_up_to(_plain(x0))
    except (ValueError, TypeError):
        if isinstance(x0, list | tuple) and x0 and all(isinstance(a, Mapping | list) for a in x0):
            points = [encoded(tree, kinds, point) for point in x0]
            return [(jnp if is_traced(a) else np).stack(a) for a in zip(*points, strict=True)]
        names = ", ".join(kind.name for kind in kinds)
        raise ValueError(
            f"x0 must give a value for each of {names}, and no other: got {x0!r}"
        ) from None
    return [
        (jnp if is_traced(a) else np).asarray(kind.encoded(a))
        for kind, a in zip(kinds, values, strict=True)
    ]

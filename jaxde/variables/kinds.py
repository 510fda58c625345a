"""Variables by name and kind, and how each is written as plain numbers for the search."""

import collections
import contextlib
import copy
import dataclasses
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend.tracing import is_traced
from jaxde.core import contents, inputs
from jaxde.variables.options import label, matching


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
        if not isinstance(self.log, bool | np.bool_):
            raise ValueError(
                f"the third argument of {type(self).__name__} is log, which is True or False, not "
                f"{self.log!r}. For steps, or for a list of values, use jaxde.Choice"
            )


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
        return f"{self.name} {self.log} {[label((self.options or ())[i]) for i in self.order]}"

    def require_whole_numbers(self, dtype: np.dtype) -> None:
        """Refuse whole numbers by magnitude, if their logarithms lie too close for this type."""
        if self.integral and self.limits is not None:
            high = float(np.max(self.limits[1]))
            if high * np.spacing(dtype.type(np.log(high))) > 1:
                remedy = "Lower it" if dtype == np.float64 else "Turn on x64"
                raise ValueError(
                    f"the variable {self.name} reaches {high:g}, where {dtype} would skip some of "
                    f"its integers. {remedy}, or search a jaxde.Real and round that"
                )

    def namesakes(self) -> dict[str, str]:
        """By place, a hash of each option that its label does not tell from another."""
        ranked = [(self.options or ())[i] for i in self.order]
        times = collections.Counter(labels := [*map(label, ranked)])
        return {str(i): contents.digest(a) for i, a in enumerate(ranked) if times[labels[i]] > 1}

    def _chosen(self, index: Any, given: bool, xp: Any) -> Any:
        options = self.options or ()
        if xp is jnp:
            return jnp.asarray(options)[index] if self.is_numeric else index
        if index.ndim and self.is_numeric:
            alike = len({np.asarray(a).dtype.kind for a in options}) == 1
            if alike or not given or np.ndim(options[0]):
                return np.asarray(options)[index]
        found = np.fromiter(options, object, len(options))[index]
        if given:
            return found
        return np.frompyfunc(_copied, 1, 1)(found) if index.ndim else _copied(found)

    def decoded(self, x: Array, given: bool = False) -> Any:
        """The user's values. Inside JAX, an option that is no number shows as its index.

        Unless options are wanted as ``given``, one that an objective could edit is a copy.
        """
        xp: Any = np if isinstance(x, np.ndarray) else jnp
        if self.options is not None:
            return self._chosen(xp.asarray(self.order)[x.astype(np.int32)], given, xp)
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
        if len(places := matching(ranked, value)) == 1:
            return places[0]
        if not places and (isinstance(value, list) or getattr(value, "shape", ()) != ()):
            return np.array([self.encoded(one) for one in value])
        cause = "which fits several options" if places else "which is no option"
        raise ValueError(
            f"x0 gives {self.name} the value {value!r}, {cause}: use one of {self.options!r}"
        )


def _inwards(limit: np.ndarray, sign: int, dtype: Any) -> np.ndarray:
    near = limit.astype(dtype)
    return np.where(sign * near < sign * limit, np.nextafter(near, dtype.type(sign * np.inf)), near)

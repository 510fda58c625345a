"""The data of a fit: checked, and laid out as one vector of real numbers."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend.tracing import is_traced
from jaxde.core import inputs
from jaxde.core.pytrees import leaves_in_order
from jaxde.fitting import abscissae


def sets_of(y: Any) -> dict[Any, Any]:
    """The data sets by name; a lone one is named None."""
    return {name: y[name] for name in sorted(y)} if isinstance(y, Mapping) else {None: y}


def real_parts(array: Any, xp: Any) -> Any:
    """As a vector; the real parts, and then the imaginary ones."""
    flat = xp.ravel(array)
    return xp.concatenate([flat.real, flat.imag]) if xp.iscomplexobj(array) else flat


class Data(NamedTuple):
    """``y`` is NaN where a point is missing. It may be a dict, and ``sigma`` then has its keys."""

    x: Any
    y: Any
    sigma: Any  # or None

    def x_of(self, name: Any) -> Any:
        """The part of ``x`` that belongs to one data set."""
        return self.x[name] if isinstance(self.x, dict) and name in self.x else self.x

    def sigma_of(self, name: Any) -> Any:
        """The ``sigma`` of one data set."""
        return self.sigma[name] if isinstance(self.sigma, dict) else self.sigma

    @property
    def sizes(self) -> tuple[int, ...]:
        """The real numbers in each set."""
        return tuple(y.size * (1 + np.iscomplexobj(y)) for y in sets_of(self.y).values())

    def joined(self, each: Callable[[Any, Any], Any], xp: Any) -> Any:
        """One entry for each real number, from ``each(name, y)``, which has one for each point."""
        return xp.concatenate(
            [
                xp.tile(xp.broadcast_to(each(name, y), y.shape).ravel(), 1 + xp.iscomplexobj(y))
                for name, y in sets_of(self.y).items()
            ]
        )

    def flat(self, found: Any, xp: Any) -> Any:
        """What the model returned, as that vector."""
        sets, parts = sets_of(self.y), []
        if set(found if isinstance(found, Mapping) else [None]) != set(sets):
            has, wanted = (
                f"the keys {list(a)}" if isinstance(a, Mapping) else "one array"
                for a in (found, self.y)
            )
            raise ValueError(f"the model returned {has}, but y has {wanted}: make the two alike")
        for name, y in sets.items():
            part, label = found if name is None else found[name], _label("y", name)
            part = xp.asarray(np.ma.filled(part, np.nan) if np.ma.isMaskedArray(part) else part)
            if part.shape not in (y.shape, ()):
                raise ValueError(
                    f"the model returned shape {part.shape}, but {label} has shape {y.shape}: give "
                    "x and y one entry for each point, and return one value for each"
                )
            if xp.iscomplexobj(part) and not xp.iscomplexobj(y):
                raise ValueError(
                    f"the model returned complex numbers, but {label} is real: make both alike"
                )
            part = xp.broadcast_to(part + 0j if xp.iscomplexobj(y) else part, y.shape)
            parts.append(real_parts(part, xp))
        return parts[0] if len(parts) == 1 else xp.concatenate(parts)

    def shaped(self, vector: Any, xp: Any) -> Any:
        """Such a vector in the form of ``y``, and NaN where that is."""
        found, parts = {}, xp.split(vector, np.cumsum(self.sizes)[:-1])
        for (name, y), part in zip(sets_of(self.y).items(), parts, strict=True):
            part = part[: y.size] + 1j * part[y.size :] if xp.iscomplexobj(y) else part
            found[name] = xp.where(xp.isnan(y), np.nan, part.reshape(y.shape))
        return found.get(None, found)

    def is_plain(self, name: Any) -> bool:
        """Whether a set's ``x`` is one number for each point."""
        x = self.x_of(name)
        return abscissae.has_kind(x, "iuf") and x.shape == (sets_of(self.y)[name].size,)


def _label(what: str, name: Any) -> str:
    return what if name is None else f"{what}[{name!r}]"


def _numbers(name: str, given: Any) -> Any:
    if is_traced(given := inputs.materialised(given)):
        return jnp.asarray(given) * 1.0
    if hasattr(given, "to_numpy"):
        given = given.to_numpy(na_value=np.nan)
    if np.iscomplexobj(given):
        return np.ma.filled(np.ma.asarray(given), np.nan).astype(complex)
    if isinstance(given, list | tuple):
        given = [np.nan if entry is None else entry for entry in given]
    return inputs.reals(name, given)


def are_counts(y: Any, xp: Any) -> Any:
    """Which entries are whole numbers from 0 on, as far as float32 would show."""
    return (y >= 0) & (xp.abs(y - xp.round(y)) <= 5e-7 * y)


def _check_counts(label: str, y: np.ndarray) -> None:
    if not (whole := are_counts(y := y[~np.isnan(y)], np)).all():
        cause = f"holds {y[~whole][0]:g}"
    elif (y > 0).sum() >= 30 and np.ptp(y[y > 0]) and (gain := math.gcd(*map(round, set(y)))) > 1:
        cause = f"holds only multiples of {gain}"  # which chance does less than once in 1e9
    else:
        return
    raise ValueError(
        f'loss="poisson" is for counts, but {label} {cause}: give the raw counts, and put any '
        "gain, exposure or background into the model"
    )


def _checked_y(name: Any, x: Any, y: Any, counts: bool, alone: bool) -> Any:
    """``alone`` says that ``x`` serves no other set."""
    y = _numbers(label := _label("y", name), y)
    shapes = [a.shape for a in jax.tree.leaves(x) if getattr(a, "ndim", 0)]
    if not y.ndim:
        raise ValueError(f"{label} must hold one value for each point, not a single number")
    one = shapes[0] if alone and len(shapes) == 1 else None
    if one and not {y.size, *y.shape} & set(one) and y.size % one[0]:
        raise ValueError(
            f"x has shape {one} but {label} has shape {y.shape}: give them the same length"
        )
    if not is_traced(y) and np.isinf(y).any():
        raise ValueError(f"{label} holds an infinite value: write NaN for a point that is missing")
    if counts and (np.iscomplexobj(y) or (not is_traced(y) and (y < 0).any())):
        raise ValueError(
            f'loss="poisson" is for counts, but {label} has negative or complex entries: give the '
            "raw counts, and add any background to the model"
        )
    if counts and not is_traced(y):
        _check_counts(label, y)
    xp = jnp if is_traced((leaves_in_order(x), y)) else np
    if (
        xp is jnp
        and not is_traced(leaves_in_order(x))
        and not abscissae.holes(x, y.shape, np).any()
    ):
        return y
    return xp.where(abscissae.holes(x, y.shape, xp), np.nan, y)


def _checked_sigma(name: Any, sigma: Any, y: Any) -> Any:
    sigma = _numbers(label := _label("sigma", name), sigma)
    if sigma.shape not in ((), y.shape) or np.iscomplexobj(sigma):
        raise ValueError(
            f"{label} must be one real number, or one for each point, shape {y.shape}, not "
            f"shape {sigma.shape}"
        )
    if is_traced(sigma) or (is_traced(y) and np.isnan(sigma).any()):
        return sigma
    present = np.ones(y.shape, bool) if is_traced(y) else ~np.isnan(y)
    if (wrong := present & ~((sigma > 0) & np.isfinite(sigma))).any():
        raise ValueError(
            f"{label} must be positive and finite, but is "
            f"{np.broadcast_to(sigma, y.shape)[wrong][0]:g} "
            f"at point {np.argmax(wrong)}: give that point's uncertainty, or set its y to NaN"
        )
    return sigma


def _require_same_order(*given: Any) -> None:
    """Columns of pandas are paired by position, so the same rows must come in the same order."""
    parts = jax.tree.leaves(given, is_leaf=lambda node: isinstance(node, list))
    indices = [part.index for part in parts if hasattr(part, "iloc")]
    for first, other in itertools.combinations(indices, 2):
        is_alike = len(first) == len(other) and not first.equals(other)
        if is_alike and first.is_unique and first.isin(other).all():
            raise ValueError(
                "x, y and sigma have the same labels of rows in different orders: sort them alike, "
                "or pass arrays to pair them by position"
            )


def checked(x: Any, y: Any, sigma: Any, counts: bool, parameters: int) -> Data:
    """The data as arrays. What is traced cannot be checked here, and gives a NaN fit if wrong."""
    if counts and sigma is not None:
        raise ValueError('with loss="poisson" the counts say how uncertain they are: drop sigma')
    if not (sets := sets_of(y)):
        raise ValueError("y is an empty dict: give at least one data set")
    if isinstance(sigma, Mapping) and set(sigma) != set(sets):
        wanted = "be an array, as y is" if None in sets else f"have the keys of y, {list(sets)}"
        raise ValueError(f"sigma has the keys {list(sigma)}, but must {wanted}")
    for name in sets:
        _require_same_order(
            Data(x, y, sigma).x_of(name), sets[name], Data(x, y, sigma).sigma_of(name)
        )
    given = Data(abscissae.as_arrays(x), y, dict(sigma) if isinstance(sigma, Mapping) else sigma)
    for name in sets:
        own = given.x_of(name)
        sets[name] = _checked_y(name, own, sets[name], counts, name is None or own is not given.x)
    if sigma is not None:
        each = {name: _checked_sigma(name, given.sigma_of(name), y) for name, y in sets.items()}
        sigma = each.get(None, each)
    known = [np.zeros(y.shape, y.dtype) if is_traced(y) else y for y in sets.values()]
    count = sum((~np.isnan(y)).sum() * (1 + np.iscomplexobj(y)) for y in known)
    if count < max(1, parameters):
        raise ValueError(
            f"y has {count} points, fewer than the {parameters} parameters: add data, or fix some "
            "parameters with low == high"
        )
    xp = jnp if is_traced(leaves_in_order(given.x)) else np
    return Data(abscissae.mended(given.x, xp), sets.get(None, sets), sigma)

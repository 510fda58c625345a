"""A search round a starting point, with or without bounds."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend.tracing import is_traced
from jaxde.core import capacity, inputs
from jaxde.core.space import Space
from jaxde.core.types import BoundsLike, PyTree
from jaxde.variables import modules, named
from jaxde.variables.bounds import Bounds, Domain, float_type, make_domain
from jaxde.variables.structure import MismatchError, Structure

_SHARE = 0.5  # of the size of x0's entries, as the scale if none is given
_NOTHING = 0.1  # the scale if they are all 0
_APART = 100  # times the size of the median leaf


def _domain_of(
    x0: PyTree, bounds: Bounds | None, integers: PyTree, dtype: Any, is_open: bool
) -> Domain:
    """All of space, or a model's bounds, in the structure and the precision of ``x0``."""
    capacity.require_variables(inputs.size_of(x0))
    template = modules.split(x0, exact=dtype is not None)
    given = (
        jax.tree.leaves(x0, is_leaf=inputs.is_array) if template is None else template.searched(x0)
    )
    leaves, tree = inputs.leaves("x0", x0 if template is None else dict(enumerate(given)))
    structure = Structure(template or tree, tuple(map(inputs.shape_of, leaves)))
    if not structure.dim:
        raise ValueError("x0 holds no number: give the point to start from")
    dtype = dtype or float_type(given, least=np.float32)
    start = structure.joined(leaves, dtype)
    if not is_traced(start) and not np.isfinite(start).all():
        raise ValueError("x0 holds a NaN or an infinite value: give a finite point to start from")
    if integers is not None:
        integers = _flat(structure, "integers", integers, dtype) != 0
    if bounds is None:
        ends = np.full(structure.dim, np.inf, dtype)
        domain = make_domain(Bounds(-ends, ends, (0, 1)), integers)._replace(starts=start[None])
    else:
        flat = functools.partial(_flat, structure, "a bound", dtype=dtype)
        box = bounds.start and (flat(bounds.start[0]), flat(bounds.start[1]))
        limits = Bounds(flat(bounds.lower), flat(bounds.upper), box)
        domain = make_domain(limits, integers, start, is_open)
    return domain._replace(structure=structure, as_written=(x0,))


def _bounds_a_model(bounds: BoundsLike, x0: PyTree) -> bool:
    """Whether these are the bounds of a model of which not all is searched, or not as it is."""
    if not isinstance(bounds, Bounds):
        return False
    if x0 is not None:
        return modules.has_more_than_weights(x0)
    if any(map(modules.has_more_than_weights, (bounds.lower, bounds.upper))):
        raise ValueError("this model holds more than separate weights: give it as x0 too")
    return False


def _flat(structure: Structure, name: str, tree: object, dtype: np.dtype) -> Any:
    """One number for each variable, from one for all, for each leaf, or for each entry."""
    if isinstance(structure.tree, modules.Template) and not hasattr(tree, "__float__"):
        try:
            tree = dict(enumerate(structure.tree.searched(tree)))
        except (ValueError, TypeError) as error:
            raise MismatchError(f"{name} must be a number, or have the structure of x0") from error
        structure = structure._replace(tree=jax.tree.structure(dict.fromkeys(tree, 0)))
    return structure.joined(structure.matched(name, tree), dtype)


def _own_scale(start: Any, structure: Structure) -> Any:
    """From the size of x0's entries. A leaf that is far larger than most has a scale of its own."""
    xp, counts = jnp if is_traced(start) else np, np.array([*map(math.prod, structure.shapes)])

    def size_of(values: Any) -> Any:
        top = xp.abs(values).max(initial=0)
        return top * xp.sqrt(
            xp.sum((values / xp.where(top > 0, top, 1)) ** 2) / max(len(values), 1)
        )

    sizes = xp.stack([*map(size_of, xp.split(start, np.cumsum(counts)[:-1]))])
    usual = xp.sort(xp.where(sizes > 0, sizes, np.inf))[xp.maximum((sizes > 0).sum() - 1, 0) // 2]
    apart = xp.repeat(sizes > _APART * usual, counts)
    common = size_of(xp.where(apart, 0, start)) * xp.sqrt(len(start) / xp.sum(~apart))
    size = xp.where(apart, xp.repeat(sizes, counts), common)
    return xp.where(size > 0, _SHARE * size, _NOTHING).astype(start.dtype)


def domain_around(
    bounds: BoundsLike, integers: PyTree, x0: PyTree, scale: PyTree, dtype: type | None = None
) -> Domain:
    """The domain of a call. With a scale, or without bounds, its start box lies round ``x0``."""
    if isinstance(bounds, Domain):
        return bounds
    if bounds is None and x0 is None:
        raise TypeError(
            "a search needs bounds, such as [(-5, 5)] * 3, or a point to start from, x0"
        )
    if x0 is None and scale is not None:
        raise ValueError("scale is the spread of the first points round x0: give x0 too")
    x0, is_open = inputs.materialised(x0), bounds is None or scale is not None
    if bounds is None or _bounds_a_model(bounds, x0):
        domain = _domain_of(x0, bounds, integers, dtype, is_open)
    else:
        domain = make_domain(bounds, integers, x0, is_open, dtype)
    if not is_open:
        return domain
    space, starts = domain.space, domain.starts
    spread = (
        _own_scale(starts[0], domain.structure)
        if scale is None
        else _flat(domain.structure, "scale", scale, space.dtype)
    )
    if not is_traced(spread) and not (np.all((spread >= 0) & (spread < np.inf)) and np.any(spread)):
        raise ValueError(
            "scale must be finite, and positive; or 0 where a variable is to stay at x0"
        )
    xp = jnp if is_traced((starts, spread, space)) else np
    # Uniform points of this box have the scale as their standard deviation.
    reach, centre = math.sqrt(3) * spread, starts.mean(axis=0)
    if space.integers is not None:
        reach = xp.where(space.integers & (spread > 0), xp.maximum(reach, 1), reach)
    lower, upper = (xp.where(spread > 0, side, centre) for side in (space.lower, space.upper))
    corners = xp.stack(
        [lower, upper, xp.maximum(centre - reach, lower), xp.minimum(centre + reach, upper)]
    )
    corners = corners.astype(space.dtype)
    if xp is np and np.any((corners[2] == corners[3]) & (lower < upper)):
        raise ValueError(
            f"scale is too small to change x0 in {space.dtype}: raise it, or use float64"
        )
    written = domain.written * [[1], [1], [np.nan], [np.nan]]  # NaN stands for what is traced
    written = written if xp is jnp else np.array(corners, inputs.EXACT)
    return domain._replace(space=Space(*corners, space.integers), written=written)  # type: ignore[call-arg]


def flat_point(domain: Domain, x: PyTree, xp: Any) -> Any:
    """One point in the user's structure, as the search holds it: flat, and within the bounds."""
    structure, space = domain.structure, domain.space
    if isinstance(structure.tree, modules.Template):
        x = structure.tree.searched(x)
    kinds = structure.kinds
    leaves = named.encoded(structure.tree, kinds, x) if kinds else jax.tree.leaves(x)
    x = xp.concatenate([xp.ravel(xp.asarray(leaf, space.dtype)) for leaf in leaves])
    return xp.clip(x, space.lower, space.upper)

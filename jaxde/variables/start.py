"""A search round a starting point, with or without bounds."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend.tracing import is_traced
from jaxde.core import inputs
from jaxde.core.space import Space
from jaxde.core.types import BoundsLike, PyTree
from jaxde.variables import modules
from jaxde.variables.bounds import Bounds, Domain, float_type, make_domain
from jaxde.variables.structure import MismatchError, Structure

_SHARE = 0.5  # of the size of x0's entries, as the scale if none is given
_NOTHING = 0.1  # the scale if they are all 0


def _open_domain(x0: PyTree, integers: PyTree) -> Domain:
    """All of space, in the structure and the precision of ``x0``."""
    template = modules.split(x0)
    given = (
        jax.tree.leaves(x0, is_leaf=inputs.is_array) if template is None else template.searched(x0)
    )
    leaves, tree = inputs.leaves("x0", x0 if template is None else dict(enumerate(given)))
    structure = Structure(template or tree, tuple(map(inputs.shape_of, leaves)))
    if not structure.dim:
        raise ValueError("x0 holds no number: give the point to start from")
    dtype = float_type(given)
    start = structure.joined(leaves, dtype)
    if not is_traced(start) and not np.isfinite(start).all():
        raise ValueError("x0 holds a NaN or an infinite value: give a finite point to start from")
    if integers is not None:
        integers = _flat(structure, "integers", integers, dtype) != 0
    ends = np.full(structure.dim, np.inf, dtype)
    domain = make_domain(Bounds(-ends, ends, (0, 1)), integers)
    return domain._replace(structure=structure, starts=start[None])


def _flat(structure: Structure, name: str, tree: object, dtype: np.dtype) -> Any:
    """One number for each variable, from one for all, for each leaf, or for each entry."""
    if isinstance(structure.tree, modules.Template) and not hasattr(tree, "__float__"):
        try:
            tree = dict(enumerate(structure.tree.searched(tree)))
        except (ValueError, TypeError) as error:
            raise MismatchError(f"{name} must be a number, or have the structure of x0") from error
        structure = structure._replace(tree=jax.tree.structure(dict.fromkeys(tree, 0)))
    return structure.joined(structure.matched(name, tree), dtype)


def _own_scale(start: Any) -> Any:
    xp = jnp if is_traced(start) else np
    size = xp.abs(start).max()
    size *= xp.sqrt(xp.mean((start / xp.where(size > 0, size, 1)) ** 2))
    return xp.where(size > 0, _SHARE * size, _NOTHING).astype(start.dtype)


def domain_around(bounds: BoundsLike, integers: PyTree, x0: PyTree, scale: PyTree) -> Domain:
    """The domain of a call. With a scale, or without bounds, its start box lies round ``x0``."""
    if bounds is None and x0 is None:
        raise TypeError(
            "a search needs bounds, such as [(-5, 5)] * 3, or a point to start from, x0"
        )
    if x0 is None and scale is not None:
        raise ValueError("scale is the spread of the first points round x0: give x0 too")
    if bounds is not None and scale is None:
        return make_domain(bounds, integers, x0)
    if bounds is None:
        domain = _open_domain(inputs.materialised(x0), integers)
    else:
        domain = make_domain(bounds, integers, x0, open_ended=True)
    space, starts = domain.space, domain.starts
    spread = (
        _own_scale(starts)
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

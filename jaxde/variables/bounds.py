"""Bounds and starting points as users write them, and their translation into a search space."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend.tracing import is_traced
from jaxde.core import capacity, inputs
from jaxde.core.space import Space
from jaxde.core.types import BoundsLike, PyTree
from jaxde.variables import named, rounding
from jaxde.variables.structure import MismatchError, Structure


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """Lower and upper limits, as arrays or as matching pytrees. ``x`` has their structure.

    Args:
        lower: the lowest values. A plain list of numbers is one array, and a scalar stands for
            all entries.
        upper: the highest values.
        start: ``(low, high)``, a finite box for the first population. The limits may then be
            infinite.

    >>> bounds = jaxde.Bounds(jnp.zeros(2), jnp.inf, start=(0, 1))
    >>> jaxde.minimize(lambda x: jnp.sum((x - 3) ** 2), bounds, algorithm="jde").x.round().tolist()
    [3.0, 3.0]
    """

    lower: Any
    upper: Any
    start: tuple[Any, Any] | None = None


class Domain(NamedTuple):
    """All that ``bounds``, ``integers`` and ``x0`` say."""

    space: Space
    structure: Structure
    starts: Any  # one point a row, or None
    written: np.ndarray  # lower, upper, low and high, before rounding
    as_written: tuple[Any, ...] = ()  # the pytrees that show the order in which names were written

    @property
    def is_bounded(self) -> bool:
        """Whether some limit is finite, or may be."""
        return not np.isinf(self.written[:2]).all()

    @property
    def discrete(self) -> np.ndarray:
        """Which flat variables are whole numbers or choices."""
        marked = self.structure.marks(lambda kind: kind.integral)
        return marked if self.space.integers is None else marked | np.asarray(self.space.integers)

    @property
    def unordered(self) -> np.ndarray:
        """Which are choices."""
        return self.structure.marks(lambda kind: bool(kind.options))

    def inner_point(self) -> np.ndarray:
        """Some point of the start box, with no symmetry. Traced limits count as 0 and 1."""
        low, high = (np.where(np.isnan(a), end, a) for end, a in enumerate(self.written[2:]))
        shares = np.arange(1, len(low) + 1) * (math.sqrt(5) - 1) / 2 % 1
        x = (low + shares * (high - low)).astype(self.space.dtype)
        return x if is_traced(self.space) else self.space.rounded(x, np)

    def stored_space(self) -> Space:
        """The space with its limits rounded to the nearest floats, as stored files name it."""
        corners, integral = rounding.nearest(self.written, self.space.dtype), self.space.integers
        if integral is not None:
            corners = rounding.with_margins(corners, integral, np)
        return self.space.replace(
            **dict(zip(("lower", "upper", "low", "high"), corners, strict=True))
        )


def _as_bounds(bounds: BoundsLike) -> Bounds:
    if isinstance(bounds, Bounds):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Bounds(bounds.lb, bounds.ub)
    advice = "bounds must be (low, high) pairs, one per variable, such as [(-5, 5)] * 3"
    if not isinstance(bounds, list | tuple):
        pairs = bounds if is_traced(bounds) else np.asanyarray(bounds)
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(f"{advice}, or jaxde.Bounds(lower, upper); got shape {pairs.shape}")
        if pairs.dtype != object:
            return Bounds(pairs[:, 0], pairs[:, 1])
        bounds = pairs.tolist()
    try:
        lower, upper = zip(*bounds, strict=True)
    except (TypeError, ValueError):
        try:
            found = f"got shape {np.shape(bounds)}"
        except (TypeError, ValueError):
            found = "these differ in length"
        raise ValueError(f"{advice}, or jaxde.Bounds(lower, upper); {found}") from None
    # None is SciPy's word for no limit.
    lower = tuple(-math.inf if a is None else a for a in lower)
    upper = tuple(math.inf if a is None else a for a in upper)
    if any(hasattr(a, "__len__") and np.ndim(a) for a in lower + upper):
        raise ValueError(f"{advice}, or jaxde.Bounds(lower, upper); these hold arrays")
    return Bounds(lower, upper)


def float_type(bounds: BoundsLike, least: type = np.float16) -> np.dtype:
    """The search's dtype: the widest among the arrays given, or else JAX's default."""
    given = [bounds.lb, bounds.ub] if hasattr(bounds, "lb") else jax.tree.leaves(bounds)
    types = {a.dtype for a in given if hasattr(a, "dtype") and not getattr(a, "weak_type", False)}
    sizes = [
        t.itemsize for t in types if isinstance(t, np.dtype) and jnp.issubdtype(t, jnp.floating)
    ]
    if (size := max(max(sizes, default=8), np.dtype(least).itemsize)) < 4:
        raise ValueError("16-bit bounds are too coarse to search: use float32 or more")
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if size == 4 else np.float64))


def _structure(name: str, trees: list[Any]) -> Structure:
    """The structure of the fullest tree: the others may be scalars."""
    capacity.require_variables(max(map(inputs.size_of, trees)))
    found = [inputs.leaves(name, tree) for tree in trees]
    options = [Structure(tree, tuple(map(inputs.shape_of, leaves))) for leaves, tree in found]
    fullest = max(options, key=lambda s: (s.tree.num_nodes, s.dim + sum(map(len, s.shapes))))
    if not fullest.dim:
        raise ValueError("bounds hold no variable: give one (low, high) pair per variable")
    return fullest


def _integers(structure: Structure, integers: PyTree) -> Any:
    leaves = structure.matched("integers", integers)
    if is_traced(leaves):
        return structure.joined(leaves, np.float32) != 0
    if not np.isin(integral := structure.joined(leaves), (0, 1)).all():
        raise ValueError("integers must be booleans shaped like x, not indices")
    return integral != 0


def _space(corners: Any, integral: Any) -> Space:
    lower, upper, low, high = corners
    return Space(lower, upper, low, high, integral)


def _domain(
    corners: list[Any],
    structure: Structure,
    integers: PyTree,
    dtype: np.dtype,
    open_ended: bool = False,
) -> Domain:
    leaves, dtype = [structure.matched("a bound", corner) for corner in corners], np.dtype(dtype)
    rows = [0, 1, -2, -1]  # without a start box, the limits are one
    written = np.stack([structure.joined(list(map(inputs.untraced, c))) for c in leaves])[rows]
    if open_ended:
        written[2:] = np.where(np.isinf(written[2:]), np.clip(0, *written[:2]), written[2:])
    integral = None if integers is None else _integers(structure, integers)
    if not is_traced((leaves, integral)):
        rounding.check(written, dtype)
        return Domain(
            _space(rounding.rounded(written, integral, dtype), integral), structure, None, written
        )
    reversed_pairs = written[::2] > written[1::2]
    rounding.refuse(reversed_pairs.any(axis=0), written[0], written[1], "give the lower one first")
    traced = jnp.stack([structure.joined(c, dtype) for c in leaves])[np.array(rows)]
    found = jnp.where(np.isnan(written), traced, rounding.rounded(written, None, dtype))
    if integral is not None:
        # Beyond 2^23, float32 has no halves, and a margin would round to the next integer.
        halves = jnp.abs(found) < 2.0 ** np.finfo(dtype).nmant
        found = rounding.with_margins(found, integral & halves, jnp)
    return Domain(_space(found, integral), structure, None, written)


def _rows(structure: Structure, x0: PyTree) -> list[list[Any]]:
    """The leaves of each of one or several points."""
    leaves, tree = inputs.leaves("x0", x0)
    if tree != structure.tree and isinstance(x0, list | tuple):
        points = list(x0)
    elif leaves and len(inputs.shape_of(leaves[0])) > len(structure.shapes[0]):
        if len({inputs.shape_of(leaf)[:1] for leaf in leaves}) > 1:
            raise MismatchError("the leaves of x0 hold different numbers of points")
        points = [tree.unflatten(list(row)) for row in zip(*leaves, strict=True)]
    else:
        points = [x0]
    if not points:
        raise ValueError("x0 is empty: give one point or several, or leave it out")
    return [structure.matched("x0", point) for point in points]


def starting_points(space: Space, structure: Structure, x0: PyTree, names: Any = None) -> Any:
    """One point or several, as the rows of a matrix."""
    rows = [structure.joined(leaves, space.dtype) for leaves in _rows(structure, x0)]
    if is_traced((rows, space)):
        return jnp.clip(jnp.stack(rows), space.lower[None], space.upper[None])
    # A point on a limit as written lies just outside the limit as rounded.
    least, most = np.nextafter(space.lower, -np.inf), np.nextafter(space.upper, np.inf)
    for row in rows:
        outside = ~((row >= least) & (row <= most) & np.isfinite(row))
        if names is not None and outside.any():
            raise ValueError(
                f"x0 puts {names[np.argmax(outside)]} outside its limits: move it inside"
            )
        cause = f"x0 puts it outside them, at {row[np.argmax(outside)]:g}"
        rounding.refuse(outside, space.lower, space.upper, cause)
    return np.clip(np.stack(rows), space.lower, space.upper)


def _scalar_limits(structure: Structure, x0: PyTree) -> Structure:
    """Scalar limits mean one variable, unless ``x0`` cannot be points of one variable."""
    try:
        count = len(_rows(structure, x0))
    except MismatchError:
        return _structure("x0", [x0])
    if count > 1 and structure.shapes == ((),):
        raise ValueError(
            f"with scalar limits, x0 could be {count} variables or {count} starting points. For "
            f"the first write jaxde.Bounds(np.full({count}, lower), upper), and for the second "
            "[(lower, upper)] with x0[:, None]"
        )
    return structure


def _named_domain(given: named.Named, integers: PyTree, x0: PyTree, dtype: Any) -> Domain:
    if integers is not None:
        raise ValueError(
            "with named variables, write jaxde.Integer(low, high) in place of integers="
        )
    # A flat list of arrays stands in for the user's tree, whose own lists would be read as arrays.
    lower, upper = (dict(enumerate(side)) for side in (given.lower, given.upper))
    plain, dtype = _structure("a bound", [lower]), dtype or float_type(given.arrays)
    integral = {i: kind.integral and not kind.log for i, kind in enumerate(given.kinds)}
    domain = _domain([lower, upper], plain, integral if any(integral.values()) else None, dtype)
    for kind in given.kinds:
        kind.require_whole_numbers(np.dtype(dtype))
    starts = None
    if x0 is not None:
        points = dict(enumerate(named.encoded(given.tree, given.kinds, x0)))
        names = np.repeat([kind.name for kind in given.kinds], list(map(math.prod, plain.shapes)))
        starts = starting_points(domain.space, plain, points, names)
    return domain._replace(
        structure=Structure(given.tree, plain.shapes, given.kinds), starts=starts
    )


def make_domain(
    bounds: BoundsLike,
    integers: PyTree = None,
    x0: PyTree = None,
    open_ended: bool = False,
    dtype: type | None = None,
) -> Domain:
    """Check the bounds and the starting points, and flatten them.

    ``open_ended`` ones may be infinite with no start box, since the caller will replace that.
    ``dtype`` takes the place of the bounds' own.
    """
    bounds, integers, x0 = map(inputs.materialised, (bounds, integers, x0))
    if isinstance(bounds, list | tuple):
        capacity.require_variables(len(bounds))
    if named.is_named(bounds):
        domain = _named_domain(named.translated(bounds), integers, x0, dtype)
    else:
        domain = _plain_domain(bounds, integers, x0, open_ended, dtype)
    trees = (bounds.lower, bounds.upper) if isinstance(bounds, Bounds) else (bounds,)
    return domain._replace(as_written=trees)


def _plain_domain(
    bounds: BoundsLike, integers: PyTree, x0: PyTree, open_ended: bool, dtype: Any
) -> Domain:
    given = _as_bounds(bounds)
    if given.start is not None and len(given.start) != 2:
        raise ValueError("start must be one pair, (low, high), each shaped like x")
    corners = [given.lower, given.upper, *(() if given.start is None else given.start)]
    corners = [
        math.inf * (-1) ** (i + 1) if c is None else inputs.materialised(c)
        for i, c in enumerate(corners)
    ]
    structure = _structure("a bound", corners)
    # SciPy's Bounds turns a scalar into an array of one.
    scalar = structure.shapes == (((1,),) if hasattr(bounds, "lb") else ((),))
    if x0 is not None and scalar and structure.tree.num_nodes == 1:
        structure = _structure("x0", [x0]) if open_ended else _scalar_limits(structure, x0)
        corners = [np.reshape(c, ()) if hasattr(c, "shape") else c for c in corners]
    dtype = dtype or float_type((given.lower, given.upper, x0) if open_ended else bounds)
    domain = _domain(corners, structure, integers, dtype, open_ended)
    if x0 is None:
        return domain
    return domain._replace(starts=starting_points(domain.space, structure, x0))
